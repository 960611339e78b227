//! Asks Linux for a short time slice, so that a thread which paces packets wakes sooner on a busy host.
//!
//! From Linux 6.12, a thread with a shorter slice runs earlier and for less long. Its share of the CPU
//! is the same, so this needs no privilege. Older kernels ignore it. On a calm host the extra
//! switches only cost throughput, so a thread asks once it has been kept waiting.
#![expect(unsafe_code, reason = "sched_getattr and sched_setattr have no safe wrapper")]

use std::cell::Cell;
use std::time::{Duration, Instant};
use std::{fs, io, mem};

/// The shortest that Linux grants, and long enough to send a batch.
const SLICE: Duration = Duration::from_micros(100);

/// A host is busy if a thread waits for a core for this part of an interval.
const BUSY: f64 = 0.4;
const INTERVAL: Duration = Duration::from_millis(250);

/// How long a thread had waited for a core, in all, at some moment.
#[derive(Clone, Copy)]
struct Sample {
    at: Instant,
    waited: Duration,
}

thread_local! {
    static LAST: Cell<Option<Sample>> = const { Cell::new(None) };
}

/// Call it often on each thread. A sandbox may refuse, and the usual slice works too.
pub fn shorten_if_host_is_busy() {
    let (at, last) = (Instant::now(), LAST.get());
    if last.is_none_or(|last| at - last.at >= INTERVAL) {
        let sample = Sample { at, waited: run_queue_delay().unwrap_or_default() };
        LAST.set(Some(sample));
        if last.is_some_and(|last| sample.shows_busy_host_since(last)) {
            let _ = shorten();
        }
    }
}

impl Sample {
    fn shows_busy_host_since(self, earlier: Self) -> bool {
        self.waited.saturating_sub(earlier.waited) > (self.at - earlier.at).mul_f64(BUSY)
    }
}

fn run_queue_delay() -> Option<Duration> {
    let fields = fs::read_to_string("/proc/thread-self/schedstat").ok()?;
    fields.split(' ').nth(1)?.parse().ok().map(Duration::from_nanos)
}

/// A user's nice value and policy stay.
fn shorten() -> io::Result<()> {
    let mut attributes = current()?;
    if attributes.sched_policy != libc::SCHED_OTHER as u32 {
        return Ok(());
    }
    attributes.sched_runtime = SLICE.as_nanos() as u64;
    // SAFETY: the kernel reads as many bytes as it has set in `size`, which is at most the structure's size.
    check(unsafe { libc::syscall(libc::SYS_sched_setattr, 0, &raw const attributes, 0) })
}

fn current() -> io::Result<libc::sched_attr> {
    // SAFETY: this is a C structure, for which all zeros is a valid value.
    let mut attributes: libc::sched_attr = unsafe { mem::zeroed() };
    let size = size_of_val(&attributes);
    // SAFETY: the kernel writes at most `size` bytes.
    check(unsafe { libc::syscall(libc::SYS_sched_getattr, 0, &raw mut attributes, size, 0) })?;
    Ok(attributes)
}

fn check(result: libc::c_long) -> io::Result<()> {
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_recent_waits_show_a_busy_host() {
        let earlier = Sample { at: Instant::now(), waited: Duration::from_secs(100) };
        let is_busy = |millis| {
            let waited = earlier.waited + Duration::from_millis(millis);
            Sample { at: earlier.at + Duration::from_secs(1), waited }.shows_busy_host_since(earlier)
        };
        assert_eq!([0, 300, 700].map(is_busy), [false, false, true]);
    }

    #[test]
    fn the_slice_is_shortened_and_the_nice_value_kept() {
        let on_its_own_thread = std::thread::spawn(|| {
            let nice = rustix::process::nice(3).unwrap();
            let before = current().unwrap();
            shorten().unwrap();
            let after = current().unwrap();
            // A kernel without this feature reports no slice.
            let has_slices = before.sched_runtime > 0 && before.sched_policy == libc::SCHED_OTHER as u32;
            let expected = if has_slices { 100_000 } else { before.sched_runtime };
            assert_eq!((after.sched_runtime, after.sched_nice), (expected, nice));
        });
        on_its_own_thread.join().unwrap();
    }
}
