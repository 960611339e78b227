//! The JSON that scripts rely on.

use rustix::process::Signal;
use serde_json::Value;

use crate::common::{Process, run, vx_send};
use crate::{Words, at, client, list, listener, loopback, number, unanswered_client};

#[test]
fn paths_have_iperf3s_names_types_and_units() {
    let test = loopback("rate=50M,rtt=20ms", "-t 0.6 -i 0.2");
    let integers = "end.sum_sent.bytes end.sum_sent.retransmits end.sum_received.bytes end.sum_received.retransmits
        intervals.0.sum.bytes intervals.0.sum.retransmits intervals.0.streams.0.rtt intervals.0.streams.0.rttvar
        intervals.0.streams.0.snd_cwnd intervals.0.streams.0.socket end.streams.0.sender.max_snd_cwnd
        end.streams.0.sender.mean_rtt end.streams.0.receiver.bytes end.packet_size end.loss.lost_packets
        start.test_start.num_streams start.timestamp.timesecs start.connected.0.remote_port";
    for path in integers.split_whitespace() {
        assert!(at(&test, path).is_u64(), "{path}");
    }
    for sum in ["end.sum_sent", "end.sum_received", "intervals.0.sum", "intervals.0.streams.0"] {
        let figure = |name| number(at(&test, sum), name);
        assert!((figure("bits_per_second") * figure("seconds") / 8.0 - figure("bytes")).abs() < 1.0, "{sum}");
        assert!((figure("end") - figure("start") - figure("seconds")).abs() < 1e-9, "{sum}");
        assert_eq!(at(&test, sum)["sender"], true);
    }
    let delay = |name| number(at(&test, "end.delay"), name);
    assert!((20.0..1000.0).contains(&delay("base_rtt_ms")));
    assert!([0.0, delay("queue_p50_ms"), delay("queue_p95_ms"), delay("queue_p99_ms")].is_sorted());
    assert!(
        (delay("rtt_p95_ms") - delay("base_rtt_ms") - delay("queue_p95_ms")).abs()
            <= delay("serialization_ms") + 1e-6
    );
    assert!(number(&test, "intervals.0.streams.0.rtt") >= 20_000.0, "microseconds");
    assert!(number(&test, "intervals.0.streams.0.snd_cwnd") >= 2400.0, "bytes");
    assert!(at(&test, "end.limited_by").is_string() && test.get("error").is_none());
    let in_intervals: f64 =
        list(&test, "intervals").iter().map(|interval| number(interval, "sum.bytes")).sum();
    assert_eq!(in_intervals, number(&test, "end.sum_sent.bytes"));
}

#[test]
fn packets_that_come_too_late_are_sent_again_needlessly() {
    let test = loopback("rate=20M,rtt=10ms,fwd_reorder=10%,reorder_delay=100ms", "-t 1");
    let resent = number(&test, "end.sum_sent.retransmits") * number(&test, "end.packet_size");
    assert!((1.0..=resent).contains(&number(&test, "end.sum_received.needless_bytes")), "{test:#}");
}

#[test]
fn a_sized_test_is_exact_at_both_ends() {
    for flags in ["", "-R", "-P 3", "--bidir -P 2"] {
        let listener = listener("-1 -J");
        let sender = client(&listener, &format!("-J -n 1M {flags}")).succeeded().json();
        let served = listener.process.wait().succeeded();
        assert!(served.stderr.contains(" 1048576 bytes in "), "{}", served.stderr);
        let suffixes: &[&str] = if flags.contains("bidir") { &["", "_bidir_reverse"] } else { &[""] };
        for (document, suffix) in
            [sender, served.json()].iter().flat_map(|end| suffixes.iter().map(move |s| (end, s)))
        {
            assert_eq!(at(document, &format!("end.sum_sent{suffix}.bytes")), 1_048_576, "{flags}");
            assert_eq!(at(document, &format!("end.sum_received{suffix}.bytes")), 1_048_576, "{flags}");
        }
    }
}

#[test]
fn one_byte_on_many_streams_gives_no_null() {
    let finished = client(&listener(""), "-J -n 1 -P 128").succeeded();
    assert!(!finished.stdout.contains("null"));
    assert_eq!(at(&finished.json(), "end.sum_received.bytes"), 1);
}

#[test]
fn events_come_a_line_each() {
    let events = client(&listener(""), "--json-stream -t 0.3 -i 0.1 -b 10M").succeeded().json_lines();
    let mut names: Vec<_> = events.iter().map(|event| event["event"].as_str().unwrap()).collect();
    names.dedup();
    assert_eq!(names, ["start", "interval", "end"]);
    assert!(number(events.last().unwrap(), "data.sum_received.bytes") > 0.0);
}

#[test]
fn ctrl_c_gives_the_totals_so_far() {
    let listener = listener("");
    let interrupt = |flags: &str| {
        let folder = tempfile::tempdir().unwrap();
        let trace = folder.path().join("trace.csv");
        let sender =
            Process::start(listener.client().words("-t 0 -b 10M").words(flags).arg("--trace").arg(&trace));
        let has_rounds = || std::fs::read_to_string(&trace).ok().filter(|text| text.lines().count() > 2);
        crate::common::eventually("the test to run", has_rounds);
        sender.signal(Signal::INT);
        sender.wait().failed(1, "interrupted")
    };
    for flags in ["-J", "-J -R"] {
        let test = interrupt(flags).json();
        assert_eq!(test["error"], "interrupted");
        assert!(number(&test, "end.sum_sent.bytes") > 0.0 && number(&test, "end.sum_received.bytes") > 0.0);
    }
    let text = interrupt("").stdout;
    assert!(text.contains("  sender\n") && text.contains("  receiver\n"), "{text}");
}

#[test]
fn failures_are_json_too() {
    let error_of = |document: &Value| document["error"].as_str().unwrap().to_owned();
    let refused = client(&listener("--max-time 1"), "-J -t 5").failed(1, "refused");
    assert!(error_of(&refused.json()).contains("limit of 1s"));
    for flags in ["-J -b lots", "-RJ --nonsense", "-J -u"] {
        let (_socket, mut sender) = unanswered_client();
        assert!(!error_of(&run(sender.words(flags)).failed(2, "").json()).is_empty());
    }
    assert!(error_of(&run(vx_send().arg("--json")).failed(2, "").json()).contains("say where"));
    let (_socket, mut sender) = unanswered_client();
    let events = run(sender.arg("--json-stream").env_remove("VX_KEY")).failed(1, "no key").json_lines();
    assert_eq!((events.len(), &events[0]["event"]), (1, &"error".into()));
}
