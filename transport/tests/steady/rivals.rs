use vx_transport::netem::{End, Flow, Traffic};
use vx_transport::{Auth, Config};

use crate::bbr::Bbr;
use crate::{Bench, secs};

fn cubic(bench: &mut Bench, start: f64, end: f64) -> End {
    bench.add("cubic", |flow| flow.start(secs(start)).send(Traffic::endless().until(secs(end))))
}

/// From 15 to 45 s, with the two flows starting at these times.
fn share_against_cubic(link: &str, ours: f64, theirs: f64) -> f64 {
    let mut bench = Bench::new(link);
    let flows = [bench.steady(ours), cubic(&mut bench, theirs, 99.0)];
    bench.measure(15.0, 45.0).share(&flows)
}

#[test]
fn against_cubic_it_holds_its_own_and_never_takes_65_percent() {
    for buffer in [0.5, 1.0, 2.0, 4.0] {
        for (ours, theirs) in [(0.0, 4.0), (4.0, 0.0)] {
            let share = share_against_cubic(&format!("rate=40M,rtt=40ms,buffer={buffer}bdp"), ours, theirs);
            assert!((0.25..=0.65).contains(&share), "{share:.2} at {buffer} bdp, starting at {ours} s");
        }
    }
}

#[test]
fn it_holds_a_fair_share_against_cubic_on_slow_or_short_paths() {
    for (link, ours, theirs) in [
        ("rate=5M,rtt=20ms,buffer=0.5bdp", 0.0, 4.0),
        ("rate=5M,rtt=20ms,buffer=4bdp", 4.0, 0.0),
        ("rate=20M,rtt=10ms,buffer=4bdp", 4.0, 0.0),
    ] {
        let share = share_against_cubic(link, ours, theirs);
        assert!((0.25..=0.65).contains(&share), "{share:.2} on {link}");
    }
}

/// No queue shows the rival here, so the ceiling has to make room for it.
#[test]
fn it_yields_to_cubic_in_a_buffer_of_1_ms() {
    for seed in 1..=3 {
        let mut bench = Bench::seeded(seed, "rate=100M,rtt=40ms,buffer=1ms");
        let flows = [bench.steady(0.0), cubic(&mut bench, 0.0, 99.0)];
        let share = bench.measure(10.0, 30.0).share(&flows);
        assert!((0.25..=0.7).contains(&share), "{share:.2} with seed {seed}");
    }
}

/// A link that pauses for a fifth of the time.
fn pausing_link(name: &str) -> String {
    let (mut rng, mut trace, mut now) = (fastrand::Rng::with_seed(1), String::new(), 0);
    while now < 45_000 {
        let pauses_at = now + rng.u32(1..64);
        trace.extend((now..pauses_at).map(|ms| format!("{}\n", ms + 1).repeat(4)));
        now = pauses_at + rng.u32(1..16);
    }
    let file = format!("{}/{name}.trace", env!("CARGO_TARGET_TMPDIR"));
    std::fs::write(&file, trace).unwrap();
    format!("trace={file},rtt=40ms,buffer=330p")
}

#[test]
fn pauses_do_not_hide_a_rival() {
    let link = pausing_link("pauses-with-rival");
    for (ours, theirs) in [(0.0, 4.0), (4.0, 0.0)] {
        let share = share_against_cubic(&link, ours, theirs);
        assert!((0.25..=0.65).contains(&share), "{share:.2}, starting at {ours} s");
    }
}

#[test]
fn pauses_are_not_a_rival() {
    let mut bench = Bench::new(&pausing_link("pauses"));
    bench.steady(0.0);
    // The pauses are themselves up to 15 ms long, and come in runs. The buffer is 100 ms.
    bench.measure(3.0, 45.0).assert_full_and_short(0.9, 40.0);
}

#[test]
fn against_many_it_does_not_claim_half() {
    let mut bench = Bench::new("rate=50M,rtt=40ms,buffer=2bdp");
    let mut flows = vec![bench.steady(0.0)];
    flows.extend((0..9).map(|_| cubic(&mut bench, 0.0, 99.0)));
    let share = bench.measure(20.0, 45.0).share(&flows);
    assert!((0.07..=0.25).contains(&share), "{share:.2}");
}

#[test]
fn against_bbr_it_holds_its_own() {
    for (ours, theirs) in [(0.0, 4.0), (4.0, 0.0)] {
        let mut bench = Bench::new("rate=40M,rtt=40ms,buffer=2bdp");
        let config = Config::new(Auth::open()).controller(|| Box::new(Bbr::default()));
        let flows = [
            bench.steady(ours),
            bench.sim.flow(&Flow::over([bench.link]).config(config).start(secs(theirs))),
        ];
        let share = bench.measure(15.0, 40.0).share(&flows);
        assert!((0.3..=0.65).contains(&share), "{share:.2}, starting at {ours} s");
    }
}

#[test]
fn a_background_flow_yields_and_then_returns() {
    let mut bench = Bench::new("rate=40M,rtt=40ms,buffer=2bdp");
    let flows = [bench.add("steady:compete=false", |flow| flow), cubic(&mut bench, 3.0, 25.0)];
    let beside = bench.measure(8.0, 25.0);
    assert!(beside.share(&flows) < 0.12 && !beside.contested, "{:.2}", beside.share(&flows));
    bench.measure(28.0, 32.0).assert_full_and_short(0.97, 5.0);
}

#[test]
fn a_background_flow_yields_to_a_default_one() {
    for (seed, (ours, theirs)) in (1..).zip([(0.0, 4.0), (4.0, 0.0), (0.0, 0.0)]) {
        let mut bench = Bench::seeded(seed, "rate=40M,rtt=40ms,buffer=2bdp");
        let flows = [bench.add("steady:compete=false", |flow| flow.start(secs(ours))), bench.steady(theirs)];
        let measured = bench.measure(15.0, 25.0);
        measured.assert_full_and_short(0.95, 6.0);
        assert!(measured.share(&flows) < 0.2, "{:.2}, starting at {ours} s", measured.share(&flows));
    }
}

#[test]
fn the_queue_is_back_within_10_s_of_a_rival_leaving() {
    for (count, queue_ms) in [(1, 4.0), (4, 8.0), (12, 14.0)] {
        for seed in 1..=2 {
            let mut bench = Bench::seeded(seed, "rate=50M,rtt=40ms,buffer=2bdp");
            (0..count).for_each(|index| _ = bench.steady(0.9 * f64::from(index)));
            let leaves = 18.0 + seed as f64;
            cubic(&mut bench, 2.0, leaves);
            assert!(bench.measure(2.0, leaves).contested);
            bench.measure(leaves + 10.0, leaves + 16.0).assert_full_and_short(0.97, queue_ms);
        }
    }
}
