use crate::{Bench, Measured};
use vx_transport::netem::Flow;

fn alone(link: &str, from: f64, to: f64) -> Measured {
    let mut bench = Bench::new(link);
    bench.steady(0.0);
    bench.measure(from, to)
}

#[test]
fn round_trips_from_50_us_to_1500_ms() {
    alone("rate=1G,rtt=50us,buffer=5ms", 0.2, 0.6).assert_full_and_short(0.97, 2.0);
    alone("rate=100M,rtt=40ms,buffer=200ms", 2.0, 8.0).assert_full_and_short(0.98, 3.0);
    alone("rate=50M,up_rate=5M,rtt=600ms,buffer=600ms,loss=0.1%", 10.0, 40.0)
        .assert_full_and_short(0.95, 30.0);
    alone("rate=10M,rtt=1500ms,buffer=1500ms", 30.0, 90.0).assert_full_and_short(0.95, 30.0);
}

#[test]
#[ignore = "missed: 94.8% used"]
fn a_rate_of_200_kbit() {
    // One packet takes 60 ms.
    alone("rate=200K,rtt=100ms,buffer=2s", 10.0, 60.0).assert_full_and_short(0.95, 120.0);
}

#[test]
fn a_rate_of_10_gbit() {
    alone("rate=10G,rtt=5ms,buffer=10ms", 0.25, 0.55).assert_full_and_short(0.97, 1.0);
}

#[test]
fn starting_on_a_long_fast_path_costs_under_nine_round_trips() {
    // Doubling from ten packets would cost eleven.
    let used = alone("rate=1G,rtt=100ms", 0.0, 1.8).used;
    assert!(used >= 0.5, "{used}");
}

#[test]
#[ignore = "missed: 94.4% used"]
fn overflowing_four_packets_at_start_up_is_not_taken_for_random_loss() {
    let mut bench = Bench::new("rate=5M,rtt=20ms,buffer=0.5bdp");
    let sender = bench.steady(0.0);
    bench.measure(5.0, 10.0).assert_full_and_short(0.95, 10.0);
    let mut believed = None;
    let mut keep = |name, value| believed = believed.or((name == "random_loss").then_some(value));
    bench.sim.controller(sender).unwrap().inspect(&mut keep);
    assert!(believed.unwrap() < 0.005, "{believed:?}");
}

#[test]
fn random_loss_costs_only_itself() {
    alone("rate=50M,rtt=40ms,loss=5%", 3.0, 20.0).assert_full_and_short(0.95 * 0.95, 6.0);
    alone("rate=50M,rtt=60ms,loss=10%", 3.0, 20.0).assert_full_and_short(0.95 * 0.9, 6.0);
    alone("rate=50M,rtt=40ms,4s:loss=3%", 4.0, 20.0).assert_full_and_short(0.95 * 0.97, 6.0);
    alone("rate=50M,rtt=40ms,loss=1%,loss_burst=8", 3.0, 20.0).assert_full_and_short(0.9 * 0.99, 6.0);
}

#[test]
fn congestive_loss_is_a_ceiling() {
    for link in ["rate=100M,rtt=50ms,buffer=0.6ms", "rate=500M,rtt=40ms,police=50M"] {
        let measured = alone(link, 5.0, 20.0);
        measured.assert_full_and_short(0.95, 1.0);
        assert!(measured.dropped < 0.01, "{} dropped on {link}", measured.dropped);
    }
}

#[test]
fn a_ceiling_that_lifts_is_left_behind() {
    alone("rate=60M,rtt=40ms,police=10M,8s:police=off", 13.0, 16.0).assert_full_and_short(0.97, 5.0);
}

#[test]
fn marks_shorten_the_queue_below_its_target() {
    assert!(alone("rate=20M,rtt=40ms", 3.0, 20.0).queue_ms > 4.0);
    alone("rate=20M,rtt=40ms,mark=1ms", 3.0, 20.0).assert_full_and_short(0.9, 2.0);
}

#[test]
fn jitter_and_batched_acknowledgments_are_not_a_queue() {
    alone("rate=100M,rtt=20ms,jitter=4ms,ack_batch=8ms", 3.0, 10.0).assert_full_and_short(0.95, 10.0);
    alone("rate=50M,rtt=60ms,jitter=20ms", 6.0, 16.0).assert_full_and_short(0.9, 20.0);
}

#[test]
fn it_follows_capacity_and_cross_traffic() {
    alone("rate=50M,rtt=40ms,buffer=300ms,6s:rate=12M,10s:rate=100M", 3.0, 16.0)
        .assert_full_and_short(0.92, 10.0);
    alone("rate=50M,rtt=40ms,cross=25M", 3.0, 15.0).assert_full_and_short(0.95, 15.0);
}

#[test]
fn a_new_route_becomes_the_base() {
    for rtt in ["90ms", "32ms", "5ms"] {
        alone(&format!("rate=50M,rtt=20ms,buffer=200ms,5s:rtt={rtt}"), 8.0, 14.0)
            .assert_full_and_short(0.97, 5.0);
    }
}

#[test]
fn a_route_that_lengthens_gradually_becomes_the_base() {
    let growth: String =
        (1..=50).map(|step| format!(",{}ms:rtt={}us", 3000 + 100 * step, 40_000 + 400 * step)).collect();
    for flaw in ["loss=0%", "loss=0.05%", "jitter=4ms"] {
        alone(&format!("rate=50M,rtt=40ms,buffer=200ms,{flaw}{growth}"), 20.0, 25.0)
            .assert_full_and_short(0.97, 10.0);
    }
}

#[test]
fn a_link_that_pauses_before_a_short_buffer_sets_no_ceiling() {
    // For 6 ms of every 300, a faster link before the bottleneck holds its packets back.
    let pauses: String = (300..8000)
        .step_by(300)
        .map(|at| format!(",{at}ms:batch={}ms,{}ms:batch=0ms", at + 6, at + 5))
        .collect();
    let mut bench = Bench::new("rate=300M,rtt=50ms,buffer=2ms");
    let pausing = bench.sim.link(&format!("rate=10G{pauses}").parse().unwrap());
    bench.sim.flow(&Flow::over([pausing, bench.link]));
    bench.measure(3.0, 8.0).assert_full_and_short(0.95, 2.1);
}

fn beside_cubic_on_the_way_back() -> Measured {
    let mut bench = Bench::new("rate=50M,up_rate=10M,rtt=40ms,buffer=100ms");
    bench.steady(0.0);
    bench.sim.flow(&Flow::over([bench.link.back()]).controller(&"cubic".parse().unwrap()));
    bench.measure(4.0, 20.0)
}

#[test]
fn a_queue_on_the_way_back_is_not_ours() {
    beside_cubic_on_the_way_back().assert_full(0.95);
}

#[test]
#[ignore = "missed: 13 ms"]
fn a_queue_on_the_way_back_adds_none_forward() {
    beside_cubic_on_the_way_back().assert_full_and_short(0.95, 5.0);
}

#[test]
fn it_is_back_within_3_s_or_15_round_trips_of_an_outage() {
    for (rtt, allowed) in [(10, 3.0), (40, 3.0), (300, 4.5)] {
        let link = format!("rate=50M,rtt={rtt}ms,8s:down=true,13s:down=false");
        let used = alone(&link, 13.0 + allowed, 13.3 + allowed).used;
        assert!(used >= 0.9, "{used} at {rtt} ms");
    }
}

#[test]
fn a_handover_to_a_longer_route_with_jitter_is_no_rival() {
    let link =
        "rate=100M,rtt=30ms,buffer=150ms,jitter=5ms,loss=0.4%,5s:down=true,5s:rtt=65ms,5080ms:down=false";
    // In about one run in forty, the first acknowledgment after the gap declares no loss.
    for seed in 1..=40 {
        let mut bench = Bench::seeded(seed, link);
        bench.steady(0.0);
        bench.measure(6.0, 12.0).assert_full_and_short(0.88, 30.0);
    }
}

/// A route that is missed looks like a rival's queue, and CUBIC then crawls on the lossy path for good.
#[test]
fn a_longer_route_is_found_whenever_it_comes_and_whatever_comes_with_it() {
    for at in (3000..5000).step_by(250) {
        let pause = format!("{at}ms:down=true,{}ms:down=false", at + 15);
        for with in [format!("{at}ms:rate=20M"), format!("{at}ms:rate=14M"), pause] {
            let link = format!("rate=20M,rtt=60ms,buffer=150ms,loss=0.5%,{at}ms:rtt=100ms,{with}");
            alone(&link, 11.0, 16.0).assert_full_and_short(0.9, 15.0);
        }
    }
}
