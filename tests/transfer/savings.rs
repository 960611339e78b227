//! Sending less: only what changed, and that compressed.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};

use rustix::process::Signal;

use crate::common::{Process, listen, run, vx_recv};
use crate::scene::{MIB, Scene};

/// Two of the longest chunks that a file of a few megabytes has.
const EDIT_COST: u64 = 32 << 10;

fn sent(report: &serde_json::Value) -> u64 {
    report["bytes_sent"].as_u64().unwrap()
}

fn log() -> String {
    (0..50_000).map(|line| format!("{line} GET /items/{} 200\n", line * 7919 % 9973)).collect()
}

#[test]
fn an_edit_costs_about_a_chunk_wherever_it_is() {
    let scene = Scene::new();
    scene.write_random("src/file", 2 * MIB);
    let (old, listener) = (fs::read(scene.path("src/file")).unwrap(), scene.listen());
    let edits = [
        [b"new", &old[..]].concat(),
        [&old[..MIB], b"new", &old[MIB..]].concat(),
        [&old[..MIB], &old[MIB + 70_000..]].concat(),
        [&old[..], b"new"].concat(),
        [&old[MIB..], &old[..MIB]].concat(),
        [&old[..], &old[..]].concat(),
        old[..MIB].to_vec(),
    ];
    for (index, new) in edits.iter().enumerate() {
        scene.write("src/file", new);
        scene.write("dst/src/file", &old);
        let mut command = match index % 3 {
            0 => scene.push(&["src", "localhost:dst"]),
            1 => scene.pull(&["localhost:src", "dst"]),
            _ => scene.send(listener.address, &["src"]),
        };
        let report = run(command.args(["-J", "--checksum"])).succeeded().json();
        assert!(sent(&report) <= 2 * EDIT_COST, "edit {index}: {report}");
        scene.assert_same("src", "dst/src");
    }
}

#[test]
fn the_same_content_behind_another_time_is_not_sent() {
    let scene = Scene::new();
    for (name, size) in [("src/small", 10_000), ("src/large", MIB), ("src/linked", MIB)] {
        scene.write_random(name, size);
    }
    scene.copy(&[]);
    fs::hard_link(scene.path("dst/src/linked"), scene.path("snapshot")).unwrap();
    for name in scene.list("src") {
        scene.set_time(&format!("src/{name}"), 7, 500_000_000);
        scene.set_time(&format!("dst/src/{name}"), 7, 0);
    }
    assert_eq!(sent(&scene.copy(&[])), 0);
    scene.assert_same("src", "dst/src");
    assert_eq!(scene.stat("snapshot").mtime_nsec(), 0);
}

#[test]
fn an_edited_sparse_file_keeps_its_holes() {
    let scene = Scene::new();
    scene.write_random("src/disk", MIB);
    let file = File::options().write(true).open(scene.path("src/disk")).unwrap();
    file.write_all_at(&[7; MIB], 1 << 34).and_then(|()| file.set_len(20 << 30)).unwrap();
    scene.copy(&[]);
    file.write_all_at(b"edit", 1 << 33).unwrap();
    assert!(sent(&scene.copy(&[])) <= EDIT_COST);
    assert!(scene.stat("dst/src/disk").len() == 20 << 30 && scene.stat("dst/src/disk").blocks() < 16_384);
    assert_eq!(scene.copy(&["--checksum"])["files_skipped"], 1);
}

#[test]
fn an_interrupted_update_spares_the_old_file_and_resumes_with_both() {
    let scene = Scene::new();
    scene.write_random("new", 4 * MIB);
    scene.write_random("dst/src/file", 4 * MIB);
    let old = fs::read(scene.path("dst/src/file")).unwrap();
    scene.write("src/file", [fs::read(scene.path("new")).unwrap(), old.clone()].concat());
    let copy = Process::start(&mut scene.push(&["-b", "16M", "src", "localhost:dst"]));
    scene.await_partial("dst/src", MIB);
    copy.signal(Signal::INT);
    copy.wait().failed(1, "interrupted");
    scene.await_remote_exit();
    assert!(fs::read(scene.path("dst/src/file")).unwrap() == old);
    assert!(sent(&scene.copy(&[])) <= 3 * MIB as u64 + EDIT_COST);
    scene.assert_same("src", "dst/src");
}

/// The channel is tapped, so these are the bytes that were really carried.
#[test]
fn text_is_compressed_unless_either_end_says_no() {
    let (scene, text) = (Scene::new(), log());
    scene.write("src/log", &text);
    scene.tap_ssh();
    for (index, flags) in [&[][..], &["--no-compress"]].into_iter().enumerate() {
        let (there, here) = (format!("localhost:pushed{index}"), format!("pulled{index}"));
        for (mut command, tap) in
            [(scene.push(&["src", &there]), "there"), (scene.pull(&["localhost:src", &here]), "back")]
        {
            let report = run(command.args(["-J", "--no-udp", "-b", "100M"]).args(flags)).succeeded().json();
            scene.await_remote_exit();
            let carried = scene.stat(tap).len() as usize;
            // A stalled machine may use up the time for compression after one batch.
            assert_eq!(carried < text.len() * 4 / 5, flags.is_empty(), "{carried} of {}", text.len());
            assert_eq!(
                (sent(&report), report["bytes_saved"].is_u64()),
                (text.len() as u64, flags.is_empty())
            );
        }
        scene.assert_same("src", &format!("pushed{index}/src"));
        scene.assert_same("src", &format!("{here}/src"));
    }
    let listener = listen(vx_recv().args(["--no-compress", "--dir"]).arg(scene.path("dst")));
    assert!(
        run(&mut scene.send(listener.address, &["-J", "src"])).succeeded().json()["bytes_saved"].is_null()
    );
}
