//! Real firewalls and interfaces. These need root, `ip` and `nft`, so `.ci/examples` runs them.

use std::process::Command;

use vx_transport::{Connection, Error};

use crate::{config, in_time};

/// Tells a copy of this program where to connect.
const ADDRESS: &str = "VX_TEST_ADDRESS";

/// Runs `setup` in a new network namespace, and gives the error of connecting to `address` there.
fn failure(setup: &str, address: &str) -> String {
    let output = Command::new("unshare")
        .args(["--net", "sh", "-ec", &format!(r#"ip link set lo up; {setup}; exec "$0" "$@""#)])
        .arg(std::env::current_exe().unwrap())
        .args(["--ignored", "--nocapture", "--exact", "namespaces::client"])
        .env(ADDRESS, address)
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stderr).unwrap()
}

fn rule(hook: &str, verdict: &str) -> String {
    format!(
        "nft 'table inet t {{ chain c {{ type filter hook {hook} priority 0; udp dport 9 {verdict}; }}; }}'"
    )
}

#[tokio::test]
#[ignore = "the other tests run this, in a namespace of its own"]
async fn client() {
    if let Ok(address) = std::env::var(ADDRESS) {
        eprint!("{}", in_time(Connection::connect(address, config())).await.unwrap_err());
    }
}

#[test]
#[ignore = "needs root"]
fn a_firewall_is_named() {
    for address in ["127.0.0.1:9", "[::1]:9"] {
        for (rule, error) in [
            (rule("output", "drop"), Error::BlockedLocally),
            (rule("input", "reject with icmpx type admin-prohibited"), Error::Prohibited),
            (rule("input", "reject"), Error::PortClosed),
        ] {
            let message = failure(&rule, address);
            assert!(message == error.to_string() && message.contains("firewall"), "{rule}: {message}");
        }
    }
}

#[test]
#[ignore = "needs root"]
fn a_small_mtu_a_missing_route_and_a_missing_zone_are_named() {
    for (setup, address, cause) in [
        ("ip link set lo mtu 1200", "127.0.0.1:9", "MTU is too small"),
        (":", "192.0.2.1:9", "no IPv4 route"),
        (":", "127.255.255.255:9", "broadcast"),
        (":", "[fe80::1]:9", "needs its interface"),
    ] {
        let message = failure(setup, address);
        assert!(message.contains(cause), "{address}: {message}");
    }
}
