//! Running the same command again.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::PathBuf;

use rustix::process::{Signal, kill_process};
use vx_transport::netem::Relay;

use crate::common::{Finished, Listening, Process, run};
use crate::scene::{MIB, Scene, in_parallel};

const SIZE: usize = 16 * MIB;
/// Slow enough that a test on a busy machine still catches the copy under way.
const SLOW: [&str; 2] = ["-b", "20M"];

pub fn with_large_file() -> Scene {
    let scene = Scene::new();
    scene.write_random("src/large", SIZE);
    scene
}

/// Leaves a partial file of `src/large` in `dst/src`.
fn interrupt(scene: &Scene) -> PathBuf {
    let copy = Process::start(scene.push(&["src", "localhost:dst"]).args(SLOW));
    let partial = scene.await_partial("dst/src", 1);
    drop(copy);
    scene.await_remote_exit();
    partial
}

#[track_caller]
pub fn assert_resumed(scene: &Scene, report: &serde_json::Value) {
    assert!(report["bytes_sent"].as_u64().unwrap() <= (SIZE - MIB) as u64, "{report}");
    assert_eq!(report["bytes"], SIZE);
    scene.assert_same("src", "dst/src");
}

#[test]
fn finished_files_are_skipped_by_size_and_time_or_by_content() {
    let scene = crate::trees::varied();
    scene.copy(&[]);
    let inode = scene.stat("dst/src/large").ino();
    scene.chmod("src/large", 0o640);
    let report = scene.copy(&[]);
    assert_eq!([&report["bytes_sent"], &report["files_skipped"], &report["files"]], [0, 11, 11]);
    scene.assert_same("src", "dst/src");

    // Other content behind the same size and time, and the same content behind another time.
    scene.write("dst/src/a:b", "bad");
    scene.set_time("dst/src/a:b", 7, 0);
    scene.set_time("src/a:b", 7, 0);
    assert_eq!(scene.copy(&[])["bytes_sent"], 0);
    scene.set_time("src/large", 8, 0);
    assert_eq!(scene.copy(&["--checksum"])["bytes_sent"], 3);
    scene.assert_same("src", "dst/src");
    assert_eq!(scene.stat("dst/src/large").ino(), inode);

    scene.write("dst/src/a:b", "bad");
    scene.set_time("dst/src/a:b", 7, 0);
    let pulled = run(&mut scene.pull(&["-J", "--checksum", "localhost:src", "dst"])).succeeded();
    assert_eq!(pulled.json()["bytes_sent"], 3);
    scene.set_time("src/a:b", 7, 500_000_000);
    assert_eq!(scene.copy(&[])["bytes_sent"], 3);
}

#[test]
fn a_copy_resumes_after_a_signal_to_either_end() {
    let blows = [(Signal::INT, false), (Signal::KILL, false), (Signal::KILL, true)];
    in_parallel(
        blows.into_iter().flat_map(|blow| [(blow, false), (blow, true)]),
        |((signal, is_remote), is_pull)| {
            let scene = with_large_file();
            scene.write("dst/src/large", "old");
            let command = || match is_pull {
                true => scene.pull(&["-J", "localhost:src", "dst"]),
                false => scene.push(&["-J", "src", "localhost:dst"]),
            };
            let copy = Process::start(command().args(SLOW));
            scene.await_partial("dst/src", MIB);
            if is_remote {
                kill_process(scene.remote_end(), signal).unwrap()
            } else {
                copy.signal(signal)
            }
            let finished = copy.wait();
            if is_remote || signal == Signal::INT {
                let report = finished.failed(1, "run the same command again").json();
                assert!(report["error"].is_string() && report["errors"][0] == report["error"], "{report}");
            }
            scene.await_remote_exit();
            assert_eq!(scene.read("dst/src/large"), "old");
            assert_resumed(&scene, &run(&mut command()).succeeded().json());
        },
    );
}

/// Copies `src/large` over a link that is cut, between these seconds, while that is under way.
pub fn through_outage(scene: &Scene, listener: &Listening, from: u32, to: u32) -> Finished {
    let link = format!("rate=25M,rtt=10ms,{from}s:down=true,{to}s:down=false").parse().unwrap();
    let relay = Relay::spawn("127.0.0.1:0".parse().unwrap(), listener.address, link).unwrap();
    run(&mut scene.send(relay.local_addr(), &["-J", "src"]))
}

#[test]
fn a_copy_outlasts_a_short_outage() {
    let scene = with_large_file();
    let report = through_outage(&scene, &scene.listen(), 1, 3).succeeded().json();
    assert_eq!(report["bytes_sent"], SIZE);
    scene.assert_same("src", "dst/src");
}

/// To the listener a frozen sender is as an outage, or as one that was killed: it just falls silent.
#[test]
fn a_new_attempt_takes_over_from_a_silent_one() {
    let scene = with_large_file();
    let listener = scene.listen();
    let silent = Process::start(scene.send(listener.address, &["-b", "60M", "src/large"]).arg("-q"));
    scene.await_partial("dst", MIB);
    silent.signal(Signal::STOP);
    let report = run(&mut scene.send(listener.address, &["-J", "src/large"])).succeeded().json();
    assert!(report["bytes_sent"].as_u64().unwrap() <= (SIZE - MIB) as u64, "{report}");

    silent.signal(Signal::CONT);
    silent.wait().failed(1, "another copy of this name took over");
    scene.assert_same("src/large", "dst/large");
    assert_eq!(scene.list("dst"), ["large"]);
}

#[test]
fn a_copy_outlasts_a_silence() {
    let scene = with_large_file();
    let copy = Process::start(&mut scene.push(&["-b", "60M", "src", "localhost:dst"]));
    let partial = File::open(scene.await_partial("dst/src", 1)).unwrap();
    copy.signal(Signal::STOP);
    partial.lock().unwrap();
    drop(partial);
    copy.signal(Signal::CONT);
    copy.wait().succeeded();
    scene.assert_same("src", "dst/src");
}

#[test]
fn a_copy_resumes_after_its_listener_is_killed() {
    let scene = with_large_file();
    let listener = scene.listen();
    let copy = Process::start(scene.send(listener.address, &["src"]).args(SLOW));
    scene.await_partial("dst/src", MIB);
    drop((listener, copy));
    let listener = scene.listen();
    assert_resumed(&scene, &run(&mut scene.send(listener.address, &["-J", "src"])).succeeded().json());
}

#[test]
fn a_partial_file_is_kept_only_as_far_as_it_matches() {
    let scene = with_large_file();
    let partial = interrupt(&scene);
    let source = fs::read(scene.path("src/large")).unwrap();
    let damaged_at = |offset: usize| [&source[..offset], b"damage", &source[offset + 6..]].concat();
    for (content, sent) in [
        (source[..5 * MIB + 7].to_vec(), 11 * MIB - 7),
        (damaged_at(0), SIZE),
        (damaged_at(9 * MIB + 5), 7 * MIB),
        ([&source[..], b"too long"].concat(), 0),
        (Vec::new(), SIZE),
    ] {
        fs::write(&partial, content).unwrap();
        assert_eq!(scene.copy(&[])["bytes_sent"], sent);
        scene.assert_same("src", "dst/src");
        fs::remove_file(scene.path("dst/src/large")).unwrap();
    }
}

#[test]
fn a_sparse_file_resumes_without_filling_its_holes() {
    let scene = with_large_file();
    let partial = File::create(interrupt(&scene)).unwrap();
    let source = File::create(scene.path("src/large")).unwrap();
    for file in [&source, &partial] {
        file.write_all_at(b"first", 1 << 36).unwrap();
    }
    partial.write_all_at(&[0; MIB], 1 << 30).unwrap();
    source.write_all_at(b"second", 1 << 37).unwrap();
    assert!(scene.copy(&[])["bytes_sent"].as_u64().unwrap() < MIB as u64);
    assert!(
        scene.stat("dst/src/large").len() == (1 << 37) + 6 && scene.stat("dst/src/large").blocks() < 8192
    );
}

#[test]
fn a_partial_file_that_is_not_needed_is_removed() {
    let scene = with_large_file();
    let partial = interrupt(&scene);
    scene.write("src/large", "now small");
    for flag in ["-q", "-q", "--checksum"] {
        scene.copy(&[flag]);
        assert_eq!(scene.list("dst/src"), ["large"]);
        fs::write(&partial, "stale").unwrap();
    }
}

#[test]
fn a_partial_file_leads_nowhere_else() {
    let scene = with_large_file();
    let partial = interrupt(&scene);
    fs::hard_link(&partial, scene.path("snapshot")).unwrap();
    let length = scene.stat("snapshot").len();
    scene.copy(&[]);
    scene.assert_same("src", "dst/src");

    fs::remove_file(scene.path("dst/src/large")).unwrap();
    std::os::unix::fs::symlink("../../snapshot", &partial).unwrap();
    run(&mut scene.push(&["src", "localhost:dst"])).failed(1, ".part is in the way");
    assert_eq!(scene.stat("snapshot").len(), length);
}

#[test]
fn a_true_partial_file_among_the_sources_is_refused() {
    let scene = with_large_file();
    interrupt(&scene);
    run(&mut scene.push(&["dst/src", "localhost:onward"]))
        .failed(1, "the partial file of an unfinished copy");
}

#[test]
fn two_senders_of_one_name_never_mix() {
    let scene = Scene::new();
    for sender in ["one", "two"] {
        scene.write_random(&format!("{sender}/tree/large"), 8 * MIB);
        (0..200).for_each(|index| scene.write(format!("{sender}/tree/{index}"), sender.repeat(index + 1)));
    }
    let listener = scene.listen();
    let first = Process::start(&mut scene.send(listener.address, &["-b", "100M", "one/tree"]));
    let second = Process::start(&mut scene.push(&["-b", "100M", "two/tree", "localhost:dst"]));
    first.wait().succeeded();
    second.wait().succeeded();
    assert_eq!(scene.list("dst/tree"), scene.list("one/tree"));
    for name in scene.list("dst/tree") {
        let [one, two, dst] =
            ["one", "two", "dst"].map(|dir| fs::read(scene.path(format!("{dir}/tree/{name}"))).unwrap());
        assert!(dst == one || dst == two, "{name}");
    }
}
