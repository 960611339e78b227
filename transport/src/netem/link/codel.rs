//! CoDel, as in RFC 8289. Times are in nanoseconds.

#[derive(Default)]
pub(super) struct CoDel {
    /// When the wait will have been above the target for a whole interval.
    first_above_time: Option<f64>,
    is_dropping: bool,
    drop_next: f64,
    count: u32,
    last_count: u32,
}

/// The RFC's 100 ms for its 5 ms.
const INTERVAL_PER_TARGET: f64 = 20.0;
/// Dropping that resumes within so many intervals resumes at its last rate.
const MEMORY_INTERVALS: f64 = 16.0;

impl CoDel {
    /// Whether to drop the packet that reaches the head of the queue at `now`.
    pub fn drops(&mut self, now: f64, target: f64, is_above_target: bool) -> bool {
        let interval = INTERVAL_PER_TARGET * target;
        if !is_above_target {
            (self.first_above_time, self.is_dropping) = (None, false);
            return false;
        }
        let first_above_time = *self.first_above_time.get_or_insert(now + interval);
        if now < if self.is_dropping { self.drop_next } else { first_above_time } {
            return false;
        }
        if self.is_dropping {
            self.count = self.count.saturating_add(1);
        } else {
            let is_recent = now - self.drop_next < MEMORY_INTERVALS * interval;
            self.count = if is_recent { (self.count - self.last_count).max(1) } else { 1 };
            (self.last_count, self.drop_next, self.is_dropping) = (self.count, now, true);
        }
        self.drop_next += interval / f64::from(self.count).sqrt();
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn drops_come_closer_by_the_root_of_their_count_while_the_queue_stands() {
        let mut codel = CoDel::default();
        let dropped: Vec<_> = (0..400).filter(|&now| codel.drops(now.into(), 5.0, now != 340)).collect();
        assert_eq!(dropped, [100, 200, 271, 329]);
    }
}
