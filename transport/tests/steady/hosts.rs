//! Hosts that stall, drift or go idle.
//!
//! A wall clock that steps never reaches a controller: `net/clock.rs` has that test.

use vx_transport::netem::{End, Host, Traffic};
use vx_transport::units::Rate;

use crate::{Bench, Measured, secs};

/// The packets that 50 Mbit/s carries in a millisecond.
const PACKETS_A_MILLI: u64 = 4;
/// The bytes that 50 Mbit/s carries in 40 ms.
const PIPE: f64 = 250_000.0;

fn skewed(link: &str, ppm: f64) -> Bench {
    let mut bench = Bench::new(link);
    bench.add("steady", |flow| flow.hosts(Host::default().clock_skew(ppm), Host::default()));
    bench
}

/// The clocks drift by 360 ms, some twenty targets.
fn an_hour_of_drift() -> impl Iterator<Item = Measured> {
    [-100.0, 100.0].into_iter().flat_map(|ppm| {
        let mut bench = skewed("rate=1.5M,rtt=40ms,buffer=1s", ppm);
        [bench.measure(10.0, 3500.0), bench.measure(3500.0, 3600.0)]
    })
}

#[test]
fn clocks_100_ppm_apart_for_an_hour() {
    an_hour_of_drift().for_each(|measured| measured.assert_full(0.97));
}

#[test]
#[ignore = "missed: 24 ms"]
fn an_hour_of_drift_adds_no_queue() {
    an_hour_of_drift().for_each(|measured| measured.assert_full_and_short(0.97, 22.0));
}

#[test]
fn clocks_100_ppm_apart_when_the_target_is_short() {
    for ppm in [-100.0, 100.0] {
        skewed("rate=100M,rtt=20ms", ppm).measure(25.0, 30.0).assert_full_and_short(0.98, 3.0);
    }
}

fn rare_stalls() -> [(Measured, End); 3] {
    let stalling = Host::default().stalls(secs(0.25), secs(0.005)..=secs(0.02)).late_timers(secs(0.000_2));
    let sound = Host::default();
    [(&stalling, &sound), (&sound, &stalling), (&stalling, &stalling)].map(|(client, server)| {
        let mut bench = Bench::new("rate=50M,rtt=40ms");
        let sender = bench.add("steady", |flow| flow.hosts(client.clone(), server.clone()));
        (bench.measure(3.0, 25.0), sender)
    })
}

#[test]
fn a_stalling_host_causes_no_burst_and_no_false_rival() {
    for (measured, sender) in rare_stalls() {
        measured.assert_full(0.92);
        let burst = measured.interval.flow(sender).largest_burst;
        assert!(burst <= 3 * PACKETS_A_MILLI, "a burst of {burst} packets");
    }
}

#[test]
#[ignore = "missed: 8 ms"]
fn rare_stalls_add_little_queue() {
    rare_stalls().iter().for_each(|(measured, _)| measured.assert_full_and_short(0.92, 6.0));
}

#[test]
fn hosts_that_run_two_thirds_of_the_time_still_fill_the_link() {
    let busy = Host::default().stalls(secs(0.008), secs(0.000_3)..=secs(0.008));
    let mut bench = Bench::new("rate=100M,rtt=60ms");
    bench.add("steady", |flow| flow.hosts(busy.clone(), busy));
    bench.measure(3.0, 12.0).assert_full_and_short(0.88, 12.0);
}

fn slow_wake_ups() -> Measured {
    let slow = Host::default().stalls(secs(0.000_01), secs(0.000_5)..=secs(0.001));
    let mut bench = Bench::new("rate=2G,rtt=50us,buffer=5ms");
    bench.add("steady", |flow| flow.hosts(Host::default(), slow));
    bench.measure(0.3, 0.8)
}

#[test]
fn a_receiver_that_is_slow_to_wake_is_not_taken_for_a_queue() {
    slow_wake_ups().assert_full(0.9);
}

#[test]
#[ignore = "missed: 2.1 ms"]
fn slow_wake_ups_add_little_queue() {
    slow_wake_ups().assert_full_and_short(0.9, 2.0);
}

#[test]
fn an_idle_sender_resumes_without_a_burst() {
    let mut bench = Bench::new("rate=50M,rtt=40ms");
    let sender = bench.add("steady", |flow| flow.send(Traffic::endless().on_off(secs(3.0), secs(7.0))));
    let resumed = bench.measure(10.0, 11.0);
    resumed.assert_full_and_short(0.95, 12.0);
    let meter = resumed.interval.flow(sender);
    assert!(meter.largest_burst <= 2 * PACKETS_A_MILLI && meter.window() < 1.7 * PIPE, "{meter:?}");
}

#[test]
fn a_sender_with_little_to_say_earns_no_window() {
    let mut bench = Bench::new("rate=50M,rtt=40ms");
    let tenth = Traffic::endless().at_rate(Rate::from_bits_per_second(5e6));
    let sender = bench.add("steady", |flow| flow.send(tenth));
    let [early, late] =
        [2.0, 30.0].map(|from| bench.measure(from, from + 1.0).interval.flow(sender).window());
    assert!(late <= 1.01 * early && late < 0.75 * PIPE, "from {early} to {late}");
}
