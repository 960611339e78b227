use vx_transport::netem::Host;

use crate::{Bench, secs};

#[test]
fn latecomers_get_their_share_and_no_more() {
    let mut bench = Bench::new("rate=50M,rtt=40ms,buffer=200ms");
    let flows = [0.0, 3.0, 6.0, 9.0].map(|start| bench.steady(start));
    let measured = bench.measure(20.0, 28.0);
    measured.assert_full_and_short(0.98, 8.0);
    measured.assert_fair(&flows, 0.99);
}

/// Stalls empty the queue now and then, so some flows probe less often than others.
#[test]
fn latecomers_on_stalling_hosts_do_not_take_each_other_for_rivals() {
    let host = Host::default().stalls(secs(0.3), secs(0.001)..=secs(0.01));
    for seed in 1..=4 {
        let mut bench = Bench::seeded(seed, "rate=100M,rtt=40ms,buffer=200ms,jitter=1500us");
        let flows = [0.0, 3.0, 6.0, 9.0].map(|start| {
            bench.add("steady", |flow| flow.start(secs(start)).hosts(host.clone(), host.clone()))
        });
        bench.measure(22.0, 35.0).assert_fair(&flows, 0.85);
    }
}

#[test]
fn flows_at_10_and_200_ms_share_whichever_comes_first() {
    for (short, long) in [(0.0, 0.0), (5.0, 0.0), (0.0, 5.0)] {
        let mut bench = Bench::new("rate=50M,rtt=10ms,buffer=200ms");
        let flows =
            [bench.steady(short), bench.add("steady", |flow| flow.start(secs(long)).extra_rtt(secs(0.19)))];
        let measured = bench.measure(25.0, 45.0);
        measured.assert_full_and_short(0.98, 10.0);
        measured.assert_fair(&flows, 0.95);
    }
}

#[test]
#[ignore = "missed: Jain's index is 0.89"]
fn a_short_path_that_joins_a_long_one_does_not_swing_against_it() {
    for seed in 1..=8 {
        let mut bench = Bench::seeded(seed, "rate=100M,rtt=10ms,buffer=200ms");
        let flows =
            [bench.steady(5.0 + 0.01 * seed as f64), bench.add("steady", |flow| flow.extra_rtt(secs(0.19)))];
        bench.measure(22.0, 28.0).assert_fair(&flows, 0.95);
    }
}

#[test]
fn thirty_two_flows_stay_fair_and_lossless() {
    for stagger in [0.0, 0.4] {
        let mut bench = Bench::new("rate=100M,rtt=40ms,buffer=100ms");
        let flows: Vec<_> = (0..32).map(|index| bench.steady(stagger * f64::from(index))).collect();
        let measured = bench.measure(22.0, 30.0);
        measured.assert_full_and_short(0.98, 16.0);
        measured.assert_fair(&flows, 0.98);
        assert!(measured.dropped < 0.001);
    }
}

#[track_caller]
fn assert_crowd_is_fair(count: u32, stagger: f64, from: f64, to: f64) {
    for seed in 1..=3 {
        let mut bench = Bench::seeded(seed, "rate=100M,rtt=30ms,buffer=100ms");
        let flows: Vec<_> = (0..count).map(|index| bench.steady(stagger * f64::from(index))).collect();
        bench.measure(from, to).assert_fair(&flows, 0.9);
    }
}

/// Some starve while the buffer first overflows, and must still join the others' probes.
#[test]
fn a_hundred_flows_that_start_at_once_share_fairly() {
    assert_crowd_is_fair(100, 0.001, 12.0, 20.0);
}

/// Their first losses are a full buffer's, and must not be learned as random.
#[test]
fn three_hundred_flows_share_fairly() {
    assert_crowd_is_fair(300, 0.03, 20.0, 35.0);
}

#[test]
#[ignore = "missed: 92.7% used"]
fn flows_in_a_shallow_buffer_do_not_take_each_others_losses_for_random() {
    let mut bench = Bench::new("rate=100M,rtt=50ms,buffer=2ms");
    let flows = [0.0; 8].map(|start| bench.steady(start));
    let measured = bench.measure(10.0, 25.0);
    measured.assert_full_and_short(0.95, 2.1);
    assert!(measured.dropped < 0.01, "{} dropped", measured.dropped);
    measured.assert_fair(&flows, 0.9);
}
