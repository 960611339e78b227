//! What must hold on any link and in any crowd, over seeded random cases.

use vx_transport::netem::{End, Traffic};
use vx_transport::units::Rate;

use crate::{Bench, Measured, secs};

const PACKET: f64 = 1500.0;

#[derive(Debug)]
struct Case {
    seed: u64,
    link: String,
    rtt: f64,
    flows: u32,
    stagger: f64,
    rivals: u32,
}

impl Case {
    /// The pipe and the buffer hold at least two packets for each flow.
    fn new(seed: u64, flows: u32) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed << 16 | u64::from(flows));
        let rivals = rng.u32(0..3);
        let mut between = |low: f64, high: f64| low * (high / low).powf(rng.f64());
        let (rtt, buffer) = (between(0.01, 0.1), between(0.25, 4.0));
        let least_rate = 2.0 * f64::from(flows) * 8.0 * PACKET / (rtt * (1.0 + buffer));
        let rate = between(5e6, 40e6).max(least_rate);
        let link = format!("rate={:.0}K,rtt={:.0}ms,buffer={buffer:.2}bdp", rate / 1e3, rtt * 1e3);
        Self { seed, link, rtt, flows, stagger: between(0.05, 5.0) / f64::from(flows), rivals }
    }

    fn run(&self, controller: &str) -> (Vec<End>, Measured) {
        let mut bench = Bench::seeded(self.seed, &self.link);
        (0..self.rivals).for_each(|_| _ = bench.add("cubic", |flow| flow.start(secs(2.0))));
        let ends = (0..self.flows)
            .map(|index| bench.add(controller, |flow| flow.start(secs(self.stagger * f64::from(index)))))
            .collect();
        (ends, bench.measure(12.0, 24.0))
    }
}

#[test]
fn one_flow_and_small_crowds() {
    check_crowds(&[1, 6, 40]);
}

#[test]
fn crowds_of_300() {
    check_crowds(&[300]);
}

/// A crowd loses little more than one of CUBIC, starves nobody, and has no window far beyond its use.
fn check_crowds(sizes: &[u32]) {
    let mut faults = Vec::new();
    for case in sizes.iter().flat_map(|&flows| (1..=3).map(move |seed| Case::new(seed, flows))) {
        let ((ends, steady), (_, cubic)) = (case.run("steady"), case.run("cubic"));
        if steady.dropped > cubic.dropped + 0.02 {
            faults
                .push(format!("{:.3} dropped, and by CUBIC {:.3}: {case:?}", steady.dropped, cubic.dropped));
        }
        let rates = steady.rates(&ends);
        let fair = steady.interval.flows().map(|(_, meter)| meter.rate().bits_per_second()).sum::<f64>()
            / f64::from(case.flows + case.rivals);
        let least = rates.iter().copied().fold(f64::INFINITY, f64::min) / fair;
        if least < 0.1 {
            faults.push(format!("a flow got {least:.3} of a fair share: {case:?}"));
        }
        let longest_rtt = case.rtt + steady.queue_ms / 1e3;
        for (&end, rate) in ends.iter().zip(rates) {
            let (window, delivered) = (steady.interval.flow(end).window(), rate / 8.0 * longest_rtt);
            if window > 3.0 * delivered + 10.0 * PACKET {
                faults.push(format!("a window of {window:.0} for {delivered:.0} bytes a round: {case:?}"));
            }
        }
    }
    assert!(faults.is_empty(), "{faults:#?}");
}

#[test]
fn a_rate_limit_leaves_the_window_near_what_is_delivered() {
    for case in (1..=8).map(|seed| Case::new(seed, 1)) {
        let (mut bench, rate) = (Bench::seeded(case.seed, &case.link), 5e5 * case.seed as f64);
        let traffic = Traffic::endless().at_rate(Rate::from_bits_per_second(rate));
        let sender = bench.add("steady", |flow| flow.send(traffic));
        let window = bench.measure(20.0, 30.0).interval.flow(sender).window();
        assert!(window <= 4.0 * (rate / 8.0 * case.rtt + 10.0 * PACKET), "{window:.0}: {case:?}");
    }
}
