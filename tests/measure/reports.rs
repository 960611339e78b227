//! `--report` and `--trace`.

use std::fs;

use crate::common::{run, vx_send};
use crate::{Words, listener};

#[test]
fn the_page_stands_alone_with_a_line_for_each_test() {
    let page = tempfile::NamedTempFile::new().unwrap();
    fs::write(&page, "an older report").unwrap();
    let flags = "--loopback rate=20M,rtt=10ms -t 0.3 -R -C fast -C cubic --report";
    run(vx_send().words(flags).arg(page.path())).succeeded();
    let page = fs::read_to_string(&page).unwrap();
    assert!(page.starts_with("<!doctype html>"));
    let charts: Vec<_> = page.split("<figure>").skip(1).collect();
    assert_eq!(charts.len(), 4);
    for chart in charts {
        for colour in ["#0072B2", "#D55E00"] {
            let line = chart.lines().find(|line| line.starts_with("<polyline") && line.contains(colour));
            assert!(line.is_some_and(|line| line.matches(',').count() >= 2), "{chart}");
        }
    }
    for fetching in ["<script", "src=", "href=", "url(", "@import"] {
        assert!(!page.contains(fetching), "{fetching}");
    }
}

#[test]
fn the_page_gives_the_command_and_marks_the_warm_up() {
    let page_of = |flags| {
        let page = tempfile::NamedTempFile::new().unwrap();
        let mut sender = vx_send();
        run(sender.words(flags).args(["-T", "<a b>", "--report"]).arg(page.path())).succeeded();
        fs::read_to_string(&page).unwrap()
    };
    let shaded = |page: &str| {
        page.lines().filter(|line| line.starts_with("<rect") && line.contains("#808080")).count()
    };
    let page = page_of("--loopback rate=5M -t 0.1 -O 0.1");
    assert!(
        page.contains("<code>vx-send --loopback 'rate=5M' -t 0.1 -O 0.1 -T '&lt;a b&gt;' --report "),
        "{page}"
    );
    assert!(page.contains("the warm-up of 0.1 s") && !page.contains("<a b>"));
    assert_eq!(shaded(&page), 3, "one for each chart over time");
    assert_eq!(shaded(&page_of("--loopback rate=5M -t 0.1")), 0);
}

#[test]
fn the_trace_has_each_controllers_rounds() {
    let trace = tempfile::NamedTempFile::new().unwrap();
    let flags = "--loopback rate=20M,rtt=10ms -t 0.3 --bidir -C fast -C cubic --trace";
    run(vx_send().words(flags).arg(trace.path())).succeeded();
    let text = fs::read_to_string(&trace).unwrap();
    let rows: Vec<Vec<_>> = text.lines().map(|line| line.split(',').collect()).collect();
    assert_eq!(
        rows[0][..7],
        ["controller", "direction", "stream", "round", "seconds", "phase", "window_bytes"]
    );
    assert!(
        rows[0].last().unwrap().starts_with("state_") && rows.iter().all(|row| row.len() == rows[0].len())
    );
    for flow in [["fast", "forward"], ["fast", "reverse"], ["cubic", "forward"], ["cubic", "reverse"]] {
        let rounds: Vec<_> = rows.iter().filter(|row| row[..2] == flow).collect();
        let seconds: f64 = rounds.last().unwrap()[4].parse().unwrap();
        assert!(rounds.len() as f64 <= 1.0 + seconds / 0.01, "more rounds than round trips");
        assert!(rounds.iter().zip(1..).all(|(row, number)| row[3] == number.to_string()), "{text}");
    }
}

#[test]
fn a_bad_path_wastes_no_test_and_a_failure_no_file() {
    let (listener, old) = (listener(""), tempfile::NamedTempFile::new().unwrap());
    fs::write(&old, "kept").unwrap();
    for flag in ["--report", "--trace"] {
        let failure = run(listener.client().arg(flag).arg(old.path().join("below"))).failed(1, flag);
        assert_eq!(failure.stdout, "");
        run(listener.client().args(["--open", flag]).arg(old.path())).failed(1, "cannot connect");
        assert_eq!(fs::read_to_string(&old).unwrap(), "kept");
    }
    run(listener.client().words("-n 1K --report /dev/full")).failed(1, "cannot write /dev/full");
}
