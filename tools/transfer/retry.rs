//! Takes a copy up again when its connection is lost. Each attempt resumes as a second run would.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use anyhow::bail;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use super::frame::Placement;
use super::job::{Convention, Rules};
use super::link::STALLED;
use super::stop::Lost;
use super::tally::{Message, Tally};
use crate::text::printable;

/// How long a copy tries to get going again.
pub const MAX_OUTAGE: Duration = Duration::from_secs(600);
const FIRST_WAIT: Duration = Duration::from_millis(500);
const MAX_WAIT: Duration = Duration::from_secs(10);
/// How many attempts in a row may reach the other end and still get no further.
const MAX_FRUITLESS: u32 = 3;

#[derive(Clone, Copy)]
pub struct Attempt {
    pub is_first: bool,
    pub use_udp: bool,
    pub renamed: bool,
}

pub async fn persist(
    rules: &Rules,
    tally: &Arc<Tally>,
    interrupt: &CancellationToken,
    mut run: impl AsyncFnMut(Attempt) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let (before, mut attempt) = (tally.summary(), Attempt { is_first: true, use_udp: true, renamed: false });
    // Since when, and how long to wait next.
    let mut outage: Option<(Instant, Duration)> = None;
    let (mut fruitless, mut furthest) = (0, 0);
    loop {
        tally.has_begun.store(false, Ordering::Relaxed);
        let Err(error) = run(attempt).await else { return Ok(()) };
        tally.set_connection(None);
        let has_begun = tally.has_begun.load(Ordering::Relaxed);
        let placement = tally.placement.get().copied();
        // Once a first attempt has made the target, scp's rules would read it differently.
        let is_repeatable = tally.may_retry() && (placement.is_some() || rules.convention == Convention::Vx);
        let Some(Lost(why)) =
            error.downcast_ref().filter(|_| is_repeatable && (has_begun || outage.is_some()))
        else {
            return Err(error);
        };
        if has_begun {
            fruitless = if tally.arrived.get() > furthest { 1 } else { fruitless + 1 };
            (furthest, outage) = (furthest.max(tally.arrived.get()), None);
        }
        let (since, wait) = outage.get_or_insert((Instant::now(), FIRST_WAIT));
        if fruitless > MAX_FRUITLESS || since.elapsed() > MAX_OUTAGE {
            return Err(error);
        }
        if has_begun && !interrupt.is_cancelled() {
            tally.tell(Message::Note(&format!("{}; reconnecting for up to ten minutes", printable(why))));
        }
        if interrupt.run_until_cancelled(sleep(*wait)).await.is_none() {
            bail!("interrupted");
        }
        *wait = MAX_WAIT.min(*wait * 2);
        attempt = Attempt {
            is_first: false,
            use_udp: attempt.use_udp && why != STALLED,
            renamed: placement == Some(Placement::Renamed),
        };
        tally.restart(&before);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each attempt loses its connection once `sending` has got that far, or cannot connect if `None`.
    async fn attempts(mut sending: impl FnMut(usize) -> Option<u64>) -> (usize, Duration) {
        let (tally, began, mut count) = (Arc::<Tally>::default(), Instant::now(), 0);
        let outcome = persist(&Rules::default(), &tally, &CancellationToken::new(), async |_| {
            if let Some(bytes) = sending(count) {
                tally.has_begun.store(true, Ordering::Relaxed);
                tally.arrived.set(bytes);
            }
            count += 1;
            Err(Lost("down".into()).into())
        })
        .await;
        assert_eq!(outcome.unwrap_err().to_string(), "down");
        (count, began.elapsed())
    }

    #[tokio::test(start_paused = true)]
    async fn it_tries_while_that_may_help_and_no_longer() {
        assert_eq!(attempts(|_| None).await.0, 1);
        assert_eq!(attempts(|_| Some(0)).await.0, 4);
        assert_eq!(attempts(|count| Some(50.min(count as u64 + 1))).await.0, 53);
        let (_, time) = attempts(|count| (count == 0).then_some(1)).await;
        assert!((MAX_OUTAGE..=MAX_OUTAGE + MAX_WAIT).contains(&time), "{time:?}");
    }
}
