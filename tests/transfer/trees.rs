//! What arrives, and where.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

use crate::common::run;
use crate::scene::{MIB, Scene};

/// One of everything that a copy keeps.
pub fn varied() -> Scene {
    let scene = Scene::new();
    scene.write_random("src/large", 3 * MIB + 1);
    scene.write("src/empty", "");
    scene.write("src/a/b/script", "#!/bin/sh");
    scene.write("src/read-only/file", "text");
    scene.shell("mkdir src/nothing");
    let odd: [&[u8]; 7] =
        [b"two words", b"a:b", b"-rf", b"new\nline", b"\xff\xfe", b"it's \"$x\" *", &[b'n'; 255]];
    for name in odd {
        scene.write(Path::new("src").join(OsStr::from_bytes(name)), name);
    }
    for (name, target) in
        [("relative", "a/b"), ("dangling", "../no/where"), ("absolute", "/no/where"), ("loop", "loop")]
    {
        scene.link(&format!("src/{name}"), target);
    }
    scene.set_time("src/empty", -86_400, 500);
    scene.set_time("src/relative", 1_000_000, 1);
    scene.set_time("src/read-only", 4_200_000_000, 999_999_999);
    for (name, mode) in
        [("a/b/script", 0o751), ("read-only/file", 0o444), ("read-only", 0o555), ("a", 0o1777)]
    {
        scene.chmod(&format!("src/{name}"), mode);
    }
    scene
}

#[test]
fn a_tree_arrives_whole_by_push_pull_and_listener() {
    let scene = varied().without_root();
    let pushed = run(&mut scene.push(&["-J", "src", "localhost:pushed/and/made"])).succeeded();
    scene.assert_same("src", "pushed/and/made/src");
    let pulled = run(&mut scene.pull(&["-J", "localhost:src", "pulled"])).succeeded();
    scene.assert_same("src", "pulled/src");
    let listener = scene.listen();
    let sent = run(&mut scene.send(listener.address, &["-J", "src"])).succeeded();
    scene.assert_same("src", "dst/src");
    listener.process.await_stderr("11 files");

    for finished in [pushed, pulled, sent] {
        let report = finished.json();
        assert_eq!([&report["files"], &report["folders"], &report["links"]], [11, 5, 4]);
        assert_eq!(finished.stderr, "");
    }
}

#[test]
fn sources_are_named_as_by_scp() {
    let scene = Scene::new();
    scene.write("src/dir/file", "text");
    scene.link("src/link", "dir");
    for (index, (source, arrives)) in [
        ("src/dir", "dir/file"),
        ("src/dir/", "dir/file"),
        ("src/dir/.", "file"),
        ("src/dir/..", "dir/file"),
        ("src/dir/file", "file"),
        ("src/link/", "link/file"),
    ]
    .into_iter()
    .enumerate()
    {
        run(&mut scene.push(&[source, &format!("localhost:push{index}")])).succeeded();
        run(&mut scene.pull(&[&format!("localhost:{source}"), &format!("pull{index}")])).succeeded();
        assert_eq!(scene.read(format!("push{index}/{arrives}")), "text", "{source}");
        scene.assert_same(&format!("push{index}/{arrives}"), &format!("pull{index}/{arrives}"));
    }
    run(&mut scene.push(&["src/link", "localhost:itself"])).succeeded();
    scene.assert_same("src/link", "itself/link");

    let listener = scene.listen();
    scene.chmod("src/dir", 0o750);
    let mode = scene.stat("dst").mode();
    run(scene.send(listener.address, &["."]).current_dir(scene.path("src/dir"))).succeeded();
    assert_eq!((scene.list("dst"), scene.stat("dst").mode()), (vec!["file".into()], mode));
}

#[test]
fn sources_may_have_colons_and_dashes() {
    let scene = Scene::new();
    scene.write("12:30", "colon");
    scene.write("-n", "dash");
    run(&mut scene.push(&["--", "12:30", "-n", "localhost:-out"])).succeeded();
    run(&mut scene.pull(&["localhost:-out/12:30", "localhost:-n", "dst"])).succeeded();
    assert_eq!([scene.read("dst/12:30"), scene.read("dst/-n")], ["colon", "dash"]);
}

#[test]
fn setuid_and_setgid_are_dropped() {
    let scene = Scene::new();
    scene.write("src/program", "x");
    scene.chmod("src/program", 0o6755);
    scene.chmod("src", 0o2775);
    scene.copy(&[]);
    assert_eq!(
        [scene.stat("dst/src/program").mode() & 0o7777, scene.stat("dst/src").mode() & 0o7777],
        [0o755, 0o775]
    );
}

#[test]
fn sparse_files_stay_sparse_and_their_holes_are_not_sent() {
    let scene = Scene::new();
    let size = 1 << 40;
    let file = File::create(scene.path("src/disk")).unwrap();
    file.write_all_at(b"middle", size / 2).unwrap();
    file.set_len(size).unwrap();
    File::create(scene.path("src/hole")).unwrap().set_len(size).unwrap();

    assert!(scene.copy(&[])["bytes_sent"].as_u64().unwrap() < MIB as u64);
    for name in ["dst/src/disk", "dst/src/hole"] {
        assert!(scene.stat(name).len() == size && scene.stat(name).blocks() < 4096, "{name}");
    }
    let mut middle = [1; 8];
    File::open(scene.path("dst/src/disk")).unwrap().read_exact_at(&mut middle, size / 2 - 1).unwrap();
    assert_eq!(&middle, b"\0middle\0");
    assert_eq!(scene.copy(&["--checksum"])["files_skipped"], 2);
}

#[test]
fn sockets_and_devices_are_skipped_with_a_warning() {
    let scene = Scene::new();
    scene.write("src/file", "text");
    scene.shell("mkfifo src/fifo");
    let _socket = std::os::unix::net::UnixListener::bind(scene.path("src/socket")).unwrap();
    let pushed = run(&mut scene.push(&["src", "localhost:dst"])).succeeded();
    let pulled = run(&mut scene.pull(&["localhost:src", "dst"])).succeeded();
    for name in ["src/fifo", "src/socket"] {
        let warning = format!("warning: {name}: skipped");
        assert!(
            pushed.stderr.contains(&warning) && pulled.stderr.contains(&warning),
            "{pushed:?} {pulled:?}"
        );
    }
    assert_eq!([scene.list("dst"), scene.list("dst/src")], [["src"], ["file"]]);
}

#[test]
fn read_only_folders_and_files_can_be_updated() {
    let scene = varied().without_root();
    scene.copy(&[]);
    scene.shell("cd src/read-only; chmod u+w . file; echo more >>file; echo new >new; chmod u-w . file");
    assert_eq!(scene.copy(&[])["bytes_sent"], 13);
    scene.assert_same("src", "dst/src");
}

#[test]
fn a_drop_box_takes_files_and_folders() {
    let scene = Scene::new();
    scene.write("src/file", "text");
    scene.shell("mkdir -m 333 drop");
    let scene = scene.without_root();
    run(&mut scene.push(&["src", "src/file", "localhost:drop"])).succeeded();
    run(&mut scene.cp(&["src/file", "localhost:drop/renamed"])).succeeded();
    assert_eq!(["src/file", "file", "renamed"].map(|name| scene.read(format!("drop/{name}"))), ["text"; 3]);
    assert_eq!(scene.stat("drop").mode() & 0o777, 0o333);
}

#[test]
fn files_and_links_replace_each_other_without_following() {
    let scene = Scene::new();
    scene.write("outside", "precious");
    scene.write("src/was-link", "file");
    scene.link("dst/src/was-link", "../../outside");
    scene.link("src/was-file", "new");
    scene.write("dst/src/was-file", "old");
    scene.link("src/moved", "new");
    scene.link("dst/src/moved", "old");
    scene.copy(&[]);
    scene.assert_same("src", "dst/src");
    assert_eq!(scene.read("outside"), "precious");
}

#[test]
fn a_hard_link_from_outside_is_not_changed() {
    let scene = Scene::new();
    scene.write("src/file", "text");
    scene.chmod("src/file", 0o600);
    scene.copy(&[]);
    fs::hard_link(scene.path("dst/src/file"), scene.path("snapshot")).unwrap();
    scene.chmod("src/file", 0o666);
    scene.copy(&[]);
    scene.assert_same("src", "dst/src");
    assert_eq!(scene.stat("snapshot").mode() & 0o777, 0o600);
}

#[test]
fn a_tree_copied_onto_or_into_itself_is_unharmed() {
    let scene = varied();
    scene.copy(&[]);
    for flag in ["-q", "--checksum"] {
        let report = run(&mut scene.push(&["-J", flag, "src", "localhost:"])).succeeded().json();
        assert_eq!(report["bytes_sent"], 0);
    }
    run(&mut scene.push(&["src", "localhost:src"])).failed(1, "into itself");
    scene.assert_same("dst/src", "src");
    run(&mut scene.push(&["src", "localhost:src/nothing"])).failed(1, "src/nothing: at the receiver");
    assert!(scene.path("src/nothing/src/large").exists() && !scene.path("src/nothing/src/nothing").exists());
}

#[test]
fn a_file_that_only_looks_partial_is_an_ordinary_file() {
    let scene = Scene::new();
    for name in ["file", "file.part", ".file.part", &format!(".vx1-{}.part", "0".repeat(40))] {
        scene.write(format!("src/{name}"), name);
    }
    for _ in 0..2 {
        scene.copy(&[]);
        scene.assert_same("src", "dst/src");
    }
}
