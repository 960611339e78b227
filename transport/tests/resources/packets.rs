//! When packets leave and how large they are, in virtual time.

use std::time::Duration;

use vx_transport::netem::{Flow, Simulator, Traffic};
use vx_transport::units::Rate;
use vx_transport::{Auth, Config};

use crate::ETHERNET;

const SECOND: Duration = Duration::from_secs(1);

/// Nagle's rule would hold each write until the last was acknowledged, a round trip later.
#[test]
fn small_writes_leave_at_once_while_others_are_in_flight() {
    let mut sim = Simulator::new(1);
    let link = sim.link(&"rate=100M,rtt=100ms".parse().unwrap());
    let trickle = Traffic::endless().at_rate(Rate::from_bytes_per_second(50e3));
    let client = sim.flow(&Flow::over([link]).send(trickle));
    for step in 0..2000 {
        sim.run_until(SECOND + step * Duration::from_millis(1));
        let report = sim.report(client);
        assert_eq!(report.stats.bytes_sent, report.written, "at {:?}", sim.now());
    }
    let stats = sim.report(client).stats;
    assert!(stats.packets_sent > 100 && stats.bytes_sent / stats.packets_sent < 1100, "{stats:?}");
}

#[test]
fn packets_are_as_large_as_the_path_allows() {
    for (mtu, expected) in [(1500, ETHERNET), (9000, 8972)] {
        let mut sim = Simulator::new(1);
        let link = sim.link(&format!("rate=200M,rtt=10ms,mtu={mtu}").parse().unwrap());
        let client = sim.flow(&Flow::over([link]));
        sim.run_until(SECOND);
        let flow = sim.run_until(2 * SECOND).flow(client);
        assert_eq!(sim.report(client).stats.packet_size, expected);
        assert!(flow.arrived_bytes / flow.arrived_packets > mtu * 99 / 100, "{flow:?}");
    }
}

#[test]
fn a_sender_without_offload_fills_the_link() {
    let mut sim = Simulator::new(1);
    let link = sim.link(&"rate=200M,rtt=10ms".parse().unwrap());
    sim.flow(&Flow::over([link]).config(Config::new(Auth::open()).offload(false)));
    sim.run_until(SECOND);
    assert!(sim.run_until(2 * SECOND).link(link).utilization() > 0.95);
}
