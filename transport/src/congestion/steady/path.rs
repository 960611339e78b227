//! The model of the path: its base delay, jitter, round trip and bandwidth. Only this file writes them.
//!
//! Delays are one way, so that a queue on the return path does not count. They include the offset
//! between the two clocks, which cancels when the base is subtracted.

use super::spike::{MIN_BUFFER, SpikeDetector};
use super::units::{BytesPerSecond, Seconds};
use crate::Time;
use crate::congestion::{Ack, Path};
use crate::datagram::MAX_BATCH_PACKETS;

/// On shorter paths a round would measure the hosts' schedulers, not the network.
pub const MIN_ROUND: Seconds = 0.004;
/// The target is 2 ms at 100 Mbit/s and falls as the root of the rate. Flows that share a queue all
/// meet their targets only at equal rates, and N of them queue √N times as much as one.
const REFERENCE_TARGET: Seconds = 0.002;
const REFERENCE_RATE: BytesPerSecond = 12.5e6;
/// A queue under this part of the target counts as empty.
const EMPTY: f64 = 0.25;
/// So does the queue that one of the pacer's batches makes by itself, which is also the least target.
const BATCH_QUEUE: Seconds = 0.000_3;
/// Delays closer than this, plus the jitter, count as equal.
const TOLERANCE: Seconds = 0.001;
/// The buffer counts as full above this part of the longest queue seen.
const FULL: f64 = 0.7;
/// The receiver may take this long to wake.
const WAKE_UP: Seconds = 0.001;
/// The weight of a sample in a smoothed delay, as in RFC 9002.
const RTT_GAIN: f64 = 0.125;
/// A reversal is a rise in delay followed by a fall, or the opposite. Jitter spans about this multiple
/// of the mean reversal, which is taken over `JITTER_SAMPLES`.
const JITTER_SPAN: f64 = 9.0;
const JITTER_SAMPLES: f64 = 256.0;
/// A slow flow averages over this time instead, but over at least `MIN_JITTER_SAMPLES`.
const JITTER_MEMORY: Seconds = 0.8;
const MIN_JITTER_SAMPLES: f64 = 64.0;
/// A reversal counts up to this many times the error in the spacing of arrivals.
const UNEVEN_ARRIVAL: f64 = 1.5;
/// Jitter alone can reach this many times its peak estimate.
const JITTER_EXTREME: f64 = 3.0;
/// A link that stalls can make the jitter read in hundreds of milliseconds, long after it has recovered.
const MAX_JITTER_ALLOWANCE: Seconds = 0.025;
/// The bandwidth is averaged over about this long.
const BANDWIDTH_MEMORY: Seconds = 0.15;

#[derive(Clone, Debug)]
pub struct PathModel {
    target_scale: f64,
    packet_size: f64,
    rtt: Seconds,
    /// The round trip without the forward queue.
    base_rtt: Seconds,
    /// Smoothed, and less the offset between the clocks. NaN at first.
    return_delay: Seconds,
    last_return_delay: Seconds,
    bandwidth: BytesPerSecond,
    rounds: f64,
    base: Seconds,
    /// The base starts afresh with the first packet that is sent after this.
    forgets_until: Option<Time>,
    highest: Seconds,
    /// The last rounds' delivery rates, newest first.
    recent_rates: [BytesPerSecond; 3],
    /// The last three delays, newest first. NaN until there are that many.
    delays: [Seconds; 3],
    last_arrival: Time,
    samples: f64,
    jitter: Seconds,
    /// The most jitter since a packet last reached the base.
    peak_jitter: Seconds,
    spikes: SpikeDetector,
}

impl PathModel {
    pub fn new(path: &Path, initial_window: f64, target_scale: f64) -> Self {
        let rtt = path.rtt.as_secs_f64();
        Self {
            target_scale,
            packet_size: path.packet_size.max(1) as f64,
            rtt,
            base_rtt: rtt,
            return_delay: f64::NAN,
            last_return_delay: f64::NAN,
            bandwidth: initial_window / rtt.max(MIN_ROUND),
            rounds: 0.0,
            base: f64::INFINITY,
            forgets_until: None,
            highest: f64::NEG_INFINITY,
            recent_rates: [0.0; 3],
            delays: [f64::NAN; 3],
            last_arrival: Time::ZERO,
            samples: 0.0,
            jitter: 0.0,
            peak_jitter: 0.0,
            spikes: SpikeDetector::default(),
        }
    }

    pub fn on_ack(&mut self, ack: &Ack) {
        self.packet_size = ack.packet_size.max(1) as f64;
        self.rtt = ack.smoothed_rtt.as_secs_f64();
        self.delays = [ack.one_way_delay(), self.delays[0], self.delays[1]];
        let [newest, previous, oldest] = self.delays;
        let earlier_base = if self.forgets_until.is_some() { f64::INFINITY } else { self.base };
        self.forgets_until.take_if(|until| ack.sent_at >= *until);
        self.base = earlier_base.min(self.confirmed_delay());
        self.highest = self.highest.max(newest.min(previous));
        self.base_rtt += RTT_GAIN * ((ack.rtt.as_secs_f64() - self.queue(newest)).max(0.0) - self.base_rtt);
        let back = ack.rtt.as_secs_f64() - newest;
        let smoothed = self.return_delay + RTT_GAIN * (back - self.return_delay);
        self.return_delay = if smoothed.is_nan() { back } else { smoothed };

        let weight = ack.bytes as f64 / (self.bandwidth * self.round_time());
        self.spikes.on_sample(ack.sent_at, newest - self.base, weight);

        // A queue moves one way for many packets, while jitter reverses at once.
        let (change, earlier) = (newest - previous, previous - oldest);
        let reversal = if change * earlier < 0.0 { change.abs().min(earlier.abs()) } else { 0.0 };
        // A sender that stalls makes its own queue reverse, but then its packets still arrive evenly.
        let spacing = ack.arrived_at.seconds_since(std::mem::replace(&mut self.last_arrival, ack.arrived_at));
        let reversal = reversal.min(UNEVEN_ARRIVAL * (spacing - ack.bytes as f64 / self.bandwidth).abs());
        self.samples += 1.0;
        let memory =
            JITTER_SAMPLES.min(JITTER_MEMORY * self.bandwidth / ack.bytes as f64).max(MIN_JITTER_SAMPLES);
        self.jitter += (JITTER_SPAN * reversal - self.jitter) / self.samples.min(memory);
        // Jitter that keeps packets in order seems to shrink as the rate grows, since each packet
        // waits for the slowest before it. The least delay rises instead, so the peak must stay.
        let is_at_base = self.confirmed_delay() - self.base < EMPTY * self.jitter;
        self.peak_jitter = if is_at_base { self.jitter } else { self.peak_jitter.max(self.jitter) };
    }

    /// Takes a round's delivery rate as a bandwidth sample.
    pub fn on_round(&mut self, rate: BytesPerSecond, duration: Seconds, app_limited: bool) {
        self.last_return_delay = self.return_delay;
        self.recent_rates = [rate, self.recent_rates[0], self.recent_rates[1]];
        if !app_limited || rate > self.bandwidth {
            self.rounds += 1.0;
            let weight = (duration / BANDWIDTH_MEMORY).max(1.0 / self.rounds).min(1.0);
            self.bandwidth += weight * (rate - self.bandwidth);
            // Keeps up with a window that doubles.
            self.bandwidth = self.bandwidth.max(rate / 2.0);
        }
    }

    /// The queue was empty at this delay.
    pub fn set_base(&mut self, delay: Seconds) {
        (self.base, self.peak_jitter) = (delay, self.jitter);
    }

    /// Packets sent from now on set the base. Those before may be lone probes, which jitter delays less.
    pub fn forget_base(&mut self, now: Time) {
        (self.forgets_until, self.delays) = (Some(now), [f64::NAN; 3]);
    }

    pub fn packet_size(&self) -> f64 {
        self.packet_size
    }

    /// The smoothed round trip, and at least [`MIN_ROUND`].
    pub fn round_time(&self) -> Seconds {
        self.rtt.max(MIN_ROUND)
    }

    pub fn rtt(&self) -> Seconds {
        self.rtt
    }

    pub fn base_rtt(&self) -> Seconds {
        self.base_rtt
    }

    pub fn bandwidth(&self) -> BytesPerSecond {
        self.bandwidth
    }

    /// The part by which jitter may have distorted the bandwidth.
    pub fn bandwidth_error(&self) -> f64 {
        self.jitter_allowance() / BANDWIDTH_MEMORY.max(self.rtt)
    }

    pub fn base(&self) -> Seconds {
        self.base
    }

    pub fn jitter(&self) -> Seconds {
        self.jitter
    }

    /// Of the newest packet.
    pub fn delay(&self) -> Seconds {
        self.delays[0]
    }

    /// With the time that the packet waited for a receiver that is behind, which is a queue like another.
    pub fn delay_with_backlog(&self, ack: &Ack) -> Seconds {
        // An acknowledgment may also have waited for the next packet.
        let usual = WAKE_UP + self.packet_size / self.bandwidth;
        ack.one_way_delay() + (ack.held.as_secs_f64() - usual).max(0.0)
    }

    /// The greater of the last two delays, so that one lucky packet cannot set a minimum.
    pub fn confirmed_delay(&self) -> Seconds {
        self.delays[0].max(self.delays[1])
    }

    /// From the previous packet to the newest.
    pub fn delay_change(&self) -> Seconds {
        self.delays[0] - self.delays[1]
    }

    /// How far the delay on the return path has fallen since the last round.
    pub fn return_delay_fall(&self) -> Seconds {
        (self.last_return_delay - self.return_delay - self.tolerance()).max(0.0)
    }

    /// The queue to keep on a smooth link: q*.
    pub fn target(&self) -> Seconds {
        let scaled = self.target_scale * REFERENCE_TARGET * (REFERENCE_RATE / self.bandwidth).sqrt();
        scaled.max(self.packet_size / self.bandwidth).max(BATCH_QUEUE)
    }

    /// The delay that is put down to jitter. Slight jitter gets none, so that flows which measure it
    /// differently still aim for the same queue.
    pub fn jitter_allowance(&self) -> Seconds {
        (self.peak_jitter - self.target() / 2.0).clamp(0.0, MAX_JITTER_ALLOWANCE)
    }

    /// The queueing delay that a packet with this delay met.
    pub fn queue(&self, delay: Seconds) -> Seconds {
        (delay - self.base - self.jitter_allowance()).max(0.0)
    }

    pub fn is_empty(&self, delay: Seconds) -> bool {
        let batch = BATCH_QUEUE.min(MAX_BATCH_PACKETS as f64 * self.packet_size / self.bandwidth);
        self.queue(delay) < (EMPTY * self.target()).max(batch)
    }

    /// Delays closer than this count as equal. On a slow link, packets of different sizes differ by more.
    pub fn tolerance(&self) -> Seconds {
        TOLERANCE.max(self.target() / 8.0) + self.jitter
    }

    /// Whether the queue is now too short for any buffer to overflow.
    pub fn cannot_overflow(&self) -> bool {
        self.is_empty(self.delay()) && self.delay() - self.base - self.peak_jitter < MIN_BUFFER
    }

    /// Whether a packet sent at this time met a delay spike.
    pub fn met_spike(&self, sent_at: Time) -> bool {
        self.spikes.covers(sent_at)
    }

    /// The highest of the last few bandwidth samples.
    pub fn recent_peak(&self) -> BytesPerSecond {
        self.recent_rates.into_iter().fold(0.0, f64::max)
    }

    /// Whether a short buffer could fill unseen.
    pub fn hides_queue(&self) -> bool {
        self.jitter > MIN_BUFFER
    }

    /// Whether the queue is now about as long as it has ever been.
    pub fn is_full(&self) -> bool {
        let longest = self.highest - self.base;
        (self.delay() - self.base).min(self.spikes.threshold()) > FULL * longest
            && longest > MIN_BUFFER + JITTER_EXTREME * self.peak_jitter
    }
}
