//! Random paths, and a controller's run over each. The tests keep a snapshot of the first few.

use std::time::Duration;

use vx_transport::congestion::ControllerSpec;
use vx_transport::netem::{Flow, Host, Simulator};

/// The stream bytes in a 1500-byte IP packet.
const PAYLOAD_SHARE: f64 = 1436.0 / 1500.0;

pub struct RandomPath {
    pub link: String,
    seed: u64,
    flows: u32,
    host: Host,
    rtt: Duration,
    /// The part of the link's capacity that is left after headers and random loss.
    goodput_share: f64,
}

pub struct Outcome {
    /// The part of what the path can deliver.
    pub used: f64,
    pub queue_p95: Duration,
    /// The part of the packets that overflowed the buffer.
    pub dropped: f64,
}

impl RandomPath {
    /// Each property is uniform in its logarithm. Half the paths have no loss, and half no jitter.
    pub fn new(seed: u64) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (is_lossy, is_jittery) = (rng.bool(), rng.bool());
        let mut between = |low: f64, high: f64| low * (high / low).powf(rng.f64());
        let kilobits = between(1e3, 1e6).round();
        let rtt_ms = between(2.0, 600.0).round();
        let packets_in_pipe = kilobits * rtt_ms / 12_000.0;
        let buffer = (packets_in_pipe * between(0.05, 8.0)).max(10.0).round();
        let loss_percent = if is_lossy { (between(0.01, 5.0) * 100.0).round() / 100.0 } else { 0.0 };
        let jitter_us = if is_jittery { between(200.0, 20_000.0).min(500.0 * rtt_ms).round() } else { 0.0 };
        Self {
            link: format!(
                "rate={kilobits}K,rtt={rtt_ms}ms,buffer={buffer}p,loss={loss_percent}%,jitter={jitter_us}us"
            ),
            seed,
            flows: 1,
            host: Host::default(),
            rtt: Duration::from_millis(rtt_ms as u64),
            goodput_share: PAYLOAD_SHARE * (1.0 - loss_percent / 100.0),
        }
    }

    /// The same path with, each in half the cases: a rate that wanders, batched delivery, hosts that
    /// stall for a tenth of the time, and up to 16 flows.
    pub fn rough(seed: u64) -> Self {
        let (mut path, mut rng) = (Self::new(seed), fastrand::Rng::with_seed(!seed));
        if rng.bool() {
            path.link += &format!(",wander={},wander_step={}ms", rng.u32(2..=4), rng.u32(50..1000));
        }
        if rng.bool() {
            path.link += &format!(",batch={0}ms,ack_batch={0}ms", rng.u32(1..8));
        }
        if rng.bool() {
            let stall = Duration::from_millis(rng.u64(1..10));
            path.host = path.host.stalls(5 * stall, Duration::ZERO..=stall);
        }
        if rng.bool() {
            path.flows = rng.u32(2..=16);
        }
        path
    }

    /// Measures 10 s or 40 round trips, after 3 s or 20 to start.
    pub fn run(&self, controller: &ControllerSpec) -> Outcome {
        let mut sim = Simulator::new(self.seed);
        let link = sim.link(&self.link.parse().expect("a valid link"));
        let flow = Flow::over([link]).controller(controller).hosts(self.host.clone(), self.host.clone());
        let senders: Vec<_> = (0..self.flows).map(|_| sim.flow(&flow)).collect();
        sim.run_until(Duration::from_secs(3).max(20 * self.rtt));
        let received = |sim: &Simulator| -> u64 {
            senders.iter().map(|end| sim.report(end.peer()).stats.bytes_received).sum()
        };
        let before = received(&sim);
        let measured = sim.run_until(sim.now() + Duration::from_secs(10).max(40 * self.rtt));
        let capacity = measured.link(link).capacity_bytes;
        Outcome {
            used: (received(&sim) - before) as f64 / self.goodput_share / capacity,
            queue_p95: measured.link(link).queue_delay(0.95),
            dropped: measured.link(link).overflow_share(),
        }
    }
}
