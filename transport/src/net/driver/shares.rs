//! Divides a socket's receive buffer among the connections that send to it.
//!
//! Each acknowledgment tells a sender its share. But a sender may always have a batch or two in
//! flight, so a crowd could still overflow the socket. A crowd therefore takes turns: a sender that
//! has used its quantum is paused with a share of zero, and only a few are resumed at a time.

use std::collections::VecDeque;
use std::time::Duration;

use crate::Time;
use crate::datagram::MAX_BATCH;
use crate::wire::ConnectionId;

/// Traffic is summed over periods of this length, in which hundreds of senders get a turn.
const PERIOD: Duration = Duration::from_millis(100);
/// What Linux charges the buffer for a datagram or a GRO batch, beyond its payload.
const BUFFER_OVERHEAD: f64 = 832.0;
/// Linux frees the space of datagrams that have been read only once it comes to a quarter of the buffer.
const USABLE: f64 = 0.75;
/// A sender may have this much in flight whatever its share.
const MIN_FLIGHT: u64 = 2 * MAX_BATCH as u64;
/// Each turn begins with a cold cache, so turns are as long as they can be while every sender still
/// gets one in this time.
const ROUND: Duration = Duration::from_millis(400);
/// Turns outside these bounds would cost much more, or save little.
const QUANTUM: (u64, u64) = (MAX_BATCH as u64, 16 * MAX_BATCH as u64);
/// A new connection may send this much before its first pause.
const FIRST_QUANTUM: u64 = 16 << 10;
/// How many senders may have been resumed and not yet heard from. They get half the buffer.
const TURNS: (u64, u64) = (2, 16);
/// A turn takes a round trip to begin, so on a longer path turns would leave the socket idle.
const MAX_RTT_FOR_TURNS: Duration = Duration::from_millis(1);
/// A resumed sender that has not answered in this time no longer holds up the others.
const TURN_TIMEOUT: Duration = Duration::from_millis(20);

#[derive(Debug, Default)]
pub(super) struct Shares {
    /// The usable part of the buffer, in bytes.
    buffer: f64,
    period_began: Time,
    current: Traffic,
    previous: Traffic,
    /// Oldest first.
    paused: VecDeque<ConnectionId>,
    /// Oldest first, each with the time at which its turn times out.
    resumed: VecDeque<(Time, ConnectionId)>,
}

/// One connection's use of the socket.
#[derive(Debug)]
pub(super) struct Usage {
    id: ConnectionId,
    period_began: Time,
    /// Received in that period.
    bytes: f64,
    /// What it may still send before it can be paused, or `None` while it is paused.
    quantum: Option<u64>,
}

/// What the socket has received in a period.
#[derive(Clone, Copy, Debug, Default)]
struct Traffic {
    batches: f64,
    bytes: f64,
    /// The sum of the squares of each connection's bytes.
    squares: f64,
}

impl Usage {
    pub fn new(id: ConnectionId) -> Self {
        Self { id, period_began: Time::ZERO, bytes: 0.0, quantum: Some(FIRST_QUANTUM) }
    }
}

impl Shares {
    pub fn new(buffer: usize) -> Self {
        Self { buffer: USABLE * buffer as f64, ..Self::default() }
    }

    /// Counts a batch of `len` bytes, and returns the share of its connection.
    pub fn on_batch(&mut self, now: Time, usage: &mut Usage, len: usize, min_rtt: Duration) -> u64 {
        self.count(now, usage, len as f64);
        self.resumed.retain(|&(_, id)| id != usage.id);
        let traffic = self.traffic();
        let share = (self.buffer * traffic.payload_fraction() / traffic.senders()).ceil() as u64;
        let is_crowded =
            (share < MIN_FLIGHT && traffic.senders() > TURNS.0 as f64) || !self.paused.is_empty();

        usage.quantum = usage.quantum.map(|left| left.saturating_sub(len as u64));
        if usage.quantum == Some(0) && is_crowded && min_rtt <= MAX_RTT_FOR_TURNS {
            usage.quantum = None;
            self.paused.push_back(usage.id);
        }
        usage.quantum.map_or(0, |left| left.max(share))
    }

    /// When a paused connection is due, unless a batch arrives first.
    pub fn deadline(&self) -> Time {
        self.resumed.front().filter(|_| !self.paused.is_empty()).map_or(Time::NEVER, |&(timeout, _)| timeout)
    }

    /// The next connection to [`resume`](Self::resume), if one is due.
    pub fn next_due(&mut self, now: Time) -> Option<ConnectionId> {
        while self.resumed.pop_front_if(|(timeout, _)| *timeout <= now).is_some() {}
        let most = (self.room_for_turns() / self.quantum()).clamp(TURNS.0, TURNS.1);
        self.paused.pop_front_if(|_| self.resumed.len() < most as usize)
    }

    /// Returns the connection's new share.
    pub fn resume(&mut self, now: Time, usage: &mut Usage) -> u64 {
        self.resumed.push_back((now + TURN_TIMEOUT, usage.id));
        *usage.quantum.insert(self.quantum())
    }

    fn quantum(&self) -> u64 {
        let in_round = self.traffic().bytes * ROUND.div_duration_f64(PERIOD);
        let wanted = (in_round as u64 / (self.paused.len() as u64 + 1)).clamp(QUANTUM.0, QUANTUM.1);
        wanted.min(self.room_for_turns() / TURNS.0).max(FIRST_QUANTUM)
    }

    fn room_for_turns(&self) -> u64 {
        self.buffer as u64 / 2
    }

    fn traffic(&self) -> Traffic {
        if self.previous.bytes > self.current.bytes { self.previous } else { self.current }
    }

    fn count(&mut self, now: Time, usage: &mut Usage, len: f64) {
        if now - self.period_began >= PERIOD {
            (self.period_began, self.previous) = (now, std::mem::take(&mut self.current));
        }
        if usage.period_began != self.period_began {
            (usage.period_began, usage.bytes) = (self.period_began, 0.0);
        }
        self.current.batches += 1.0;
        self.current.bytes += len;
        self.current.squares += len * (2.0 * usage.bytes + len);
        usage.bytes += len;
    }
}

impl Traffic {
    /// The effective number of senders: N for N equal ones, and about 1 if one dwarfs the rest.
    fn senders(self) -> f64 {
        self.bytes * self.bytes / self.squares
    }

    fn payload_fraction(self) -> f64 {
        self.bytes / (self.bytes + self.batches * BUFFER_OVERHEAD)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{at_ms, ms};

    const BUFFER: usize = 8 << 20;
    const NEAR: Duration = Duration::from_micros(50);

    fn connections(count: u32) -> Vec<Usage> {
        (0..count).map(|index| Usage::new(ConnectionId(index.to_be_bytes()))).collect()
    }

    /// Every connection sends `len` bytes. Returns their shares.
    fn round(shares: &mut Shares, connections: &mut [Usage], len: usize, rtt: Duration) -> Vec<u64> {
        connections.iter_mut().map(|usage| shares.on_batch(at_ms(1), usage, len, rtt)).collect()
    }

    /// Returns the indexes of those that were resumed.
    fn resume_due(shares: &mut Shares, connections: &mut [Usage], now: Time) -> Vec<usize> {
        let resume_next = || {
            let index = u32::from_be_bytes(shares.next_due(now)?.0) as usize;
            assert!(shares.resume(now, &mut connections[index]) > 0);
            Some(index)
        };
        std::iter::from_fn(resume_next).collect()
    }

    #[test]
    fn equal_senders_divide_the_buffer_and_trickles_take_next_to_none() {
        let (mut shares, mut all) = (Shares::new(BUFFER), connections(1004));
        let (bulk, trickles) = all.split_at_mut(4);
        round(&mut shares, trickles, 100, NEAR);
        let granted = (0..100).map(|_| round(&mut shares, bulk, MAX_BATCH, NEAR)).last().unwrap();
        let total = granted.iter().sum::<u64>() as f64 / BUFFER as f64;
        assert!((0.65..=USABLE).contains(&total), "{granted:?}");
    }

    #[test]
    fn a_crowd_takes_equal_turns_and_never_has_more_in_flight_than_the_socket_holds() {
        for (buffer, micros_per_batch) in [(416 << 10, 40), (BUFFER, 40), (BUFFER, 300)] {
            let (mut shares, mut crowd) = (Shares::new(buffer), connections(1000));
            (0..2).for_each(|_| drop(round(&mut shares, &mut crowd, MAX_BATCH / 4, NEAR)));
            let (mut socket, mut batches, mut heard) = (VecDeque::new(), [0u32; 1000], [at_ms(1); 1000]);
            for now in (0..200_000).map(|step| at_ms(1) + step * Duration::from_micros(micros_per_batch)) {
                for index in resume_due(&mut shares, &mut crowd, now) {
                    socket.extend(vec![
                        index;
                        crowd[index].quantum.unwrap().div_ceil(MAX_BATCH as u64) as usize
                    ]);
                }
                assert!(socket.len() * MAX_BATCH <= buffer);
                let index = socket.pop_front().expect("the socket is never idle");
                shares.on_batch(now, &mut crowd[index], MAX_BATCH, NEAR);
                assert!(now - std::mem::replace(&mut heard[index], now) < ms(1000));
                batches[index] += 1;
            }
            assert!(batches.iter().all(|count| (180..=220).contains(count)), "{batches:?}");
        }
    }

    #[test]
    fn senders_that_never_answer_lose_their_turn() {
        let (mut shares, mut crowd) = (Shares::new(BUFFER), connections(1000));
        round(&mut shares, &mut crowd, MAX_BATCH, NEAR);
        let first = resume_due(&mut shares, &mut crowd, at_ms(1));
        assert_eq!(shares.deadline(), at_ms(1) + TURN_TIMEOUT);
        assert_eq!(resume_due(&mut shares, &mut crowd, at_ms(20)), [0; 0]);
        assert_eq!(resume_due(&mut shares, &mut crowd, at_ms(21))[0], first.last().unwrap() + 1);
    }

    #[test]
    fn a_crowd_on_long_paths_is_never_paused() {
        let (mut shares, mut crowd) = (Shares::new(BUFFER), connections(1000));
        assert!((0..10).all(|_| !round(&mut shares, &mut crowd, MAX_BATCH, ms(2)).contains(&0)));
    }
}
