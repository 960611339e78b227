//! Disks that fail, fill up or merge names, and folders shared with other users. `.ci/disks` runs
//! these, as root.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::Command;

use crate::common::{Finished, VX_SEND, run};
use crate::fixture::{Fixture, MIB};

const GROUP: u32 = 61_000;
const ALICE: u32 = 61_001;
const BOB: u32 = 61_002;

/// A file system that stays mounted in a fixture until this is dropped.
struct Mount<'a> {
    fixture: &'a Fixture,
    unmount: String,
}

impl<'a> Mount<'a> {
    #[track_caller]
    fn new(fixture: &'a Fixture, arguments: &str, folder: &str) -> Self {
        fixture.shell(&format!("mkdir -p {folder}; mount {arguments} {folder}"));
        Self { fixture, unmount: format!("umount --lazy {folder}") }
    }

    /// At `dst`: no owners or modes, and names that ignore case.
    fn exfat(fixture: &'a Fixture) -> Self {
        fixture
            .shell("truncate -s 16M image; mkfs.exfat image; mkdir dst; losetup --find --show image >loop");
        let mount = Self { fixture, unmount: "umount --lazy dst; losetup --detach $(cat loop)".into() };
        fixture.shell("mount.exfat-fuse -o allow_other,umask=0 $(cat loop) dst >/dev/null 2>&1");
        mount
    }
}

impl Drop for Mount<'_> {
    fn drop(&mut self) {
        let _ = self.fixture.command("sh").args(["-c", &self.unmount]).output();
    }
}

/// Runs a line such as `vx-send src localhost:dst` through the stand-in for ssh.
fn copy(fixture: &Fixture, line: &str) -> Finished {
    run_line(fixture.command("env"), line)
}

/// The same, as a member of [`GROUP`].
fn copy_as(fixture: &Fixture, user: u32, line: &str) -> Finished {
    let tools = Path::new(VX_SEND).parent().unwrap().display();
    fixture.shell(&format!(
        "[ -d bin ] || {{ mkdir bin; cp '{tools}'/vx-send '{tools}'/vx-recv '{tools}'/vx-cp bin; }}
        rm -f arguments pid; chmod 777 ."
    ));
    let mut setpriv = fixture.command("setpriv");
    setpriv.args([format!("--reuid={user}"), format!("--regid={GROUP}")]).args(["--clear-groups", "env"]);
    setpriv.arg(format!("PATH={}:/usr/bin:/bin", fixture.path("bin").display()));
    run_line(setpriv, line)
}

fn run_line(mut prefix: Command, line: &str) -> Finished {
    let (tool, arguments) = line.split_once(' ').unwrap();
    run(prefix.args([tool, "-e", "sh rsh"]).args(arguments.split(' ')))
}

fn owner_and_mode(fixture: &Fixture, name: &str) -> (u32, u32, u32) {
    let found = fixture.stat(name);
    (found.uid(), found.gid(), found.mode() & 0o7777)
}

#[test]
#[ignore = "needs .ci/disks"]
fn write_back_errors_under_overlayfs_confirm_no_file() {
    let fixture = Fixture::new();
    (0..600).for_each(|index| fixture.write_random(&format!("src/{index}"), 100_000));
    // The image is larger than what holds it, so writes succeed and their write-back fails.
    let _backing = Mount::new(&fixture, "-t tmpfs -o size=48M none", "backing");
    // Which sync meets the error is a matter of timing, so every one of several runs must hold.
    for _ in 0..4 {
        // A loop device reports a write that fits only in part as done. None does here: the space ends
        // with the first block group, and no write of data crosses the superblock that follows.
        fixture.shell(
            "rm -f backing/*; truncate -s 120M backing/image
            mkfs.ext4 -q -b 4096 -g 10240 -N 2048 -J size=4,location=4M \\
                -E nodiscard,lazy_itable_init=0,lazy_journal_init=0 backing/image
            fallocate -l 40M backing/image; cat /dev/zero >backing/filler 2>/dev/null || true",
        );
        let disk = Mount::new(&fixture, "-o loop backing/image", "disk");
        fixture.shell("mkdir -p lower disk/upper disk/work");
        let overlay = Mount::new(
            &fixture,
            "-t overlay -o lowerdir=lower,upperdir=disk/upper,workdir=disk/work none",
            "dst",
        );
        let report = copy(&fixture, "vx-send -J src localhost:dst").failed(1, "").json();
        fixture.shell("umount dst disk");
        drop((overlay, disk));

        let _disk = Mount::new(&fixture, "-o loop,ro backing/image", "disk");
        let content = |folder: &str, name: &str| fs::read(fixture.path(folder).join(name)).ok();
        let names = fixture.list("disk/upper/src");
        let right =
            names.iter().filter(|name| content("disk/upper/src", name) == content("src", name)).count();
        let wrong = names.iter().filter(|name| !name.starts_with('.')).count() - right;
        assert!(
            wrong == 0 && right as u64 >= report["files"].as_u64().unwrap(),
            "{right} right, {wrong} wrong"
        );
    }
}

#[test]
#[ignore = "needs .ci/disks"]
fn two_names_that_are_one_on_the_disk_are_an_error_every_time() {
    for line in [
        "vx-send src localhost:dst",
        "vx-recv localhost:src dst",
        "vx-cp -r src localhost:dst",
        "vx-cp -a src dst",
    ] {
        for [first, second] in
            [["Makefile", "makefile"], ["Docs/a", "docs/b"], ["Thing", "thing/a"], ["É", "é"]]
        {
            let fixture = Fixture::new();
            let _disk = Mount::exfat(&fixture);
            // Of one size and time, so that a second run could take either for up to date.
            for (name, content) in [(first, "1"), (second, "2"), ("other", "3")] {
                fixture.write(format!("src/{name}"), content);
                fixture.set_time(&format!("src/{name}"), 1_000_000_000, 0);
            }
            for _ in 0..2 {
                let [first, second] = [first, second].map(|name| name.split('/').next().unwrap());
                copy(&fixture, line).failed(1, "for one").failed(1, first).failed(1, second);
                assert_eq!(
                    (fixture.list("dst/src").len(), fixture.read("dst/src/other")),
                    (2, "3".into()),
                    "{line}"
                );
            }
        }
    }
}

#[test]
#[ignore = "needs .ci/disks"]
fn delete_spares_a_file_under_another_spelling() {
    let fixture = Fixture::new();
    let _disk = Mount::exfat(&fixture);
    fixture.shell(
        "mkdir -p src/docs dst/src/DOCS; echo 1 | tee src/readme src/docs/a dst/src/README dst/src/old",
    );
    fixture.shell("touch -d @1000000000 src/readme dst/src/README");
    copy(&fixture, "vx-cp -a --delete src localhost:dst").succeeded();
    assert_eq!(fixture.list("dst/src").len(), 2);
    assert_eq!([fixture.read("dst/src/readme"), fixture.read("dst/src/docs/a")], ["1\n"; 2]);
}

#[test]
#[ignore = "needs .ci/disks"]
fn a_disk_that_refuses_modes_and_times_gets_the_files_and_a_warning() {
    for line in ["vx-send src localhost:dst", "vx-cp -rp src localhost:dst", "vx-cp -a localhost:src dst"] {
        let fixture = Fixture::new();
        let _disk = Mount::exfat(&fixture);
        fixture.shell("mkdir src/folder; echo 1 >src/folder/a; touch -d @1000000000 src/folder/a");
        fixture.write_random("src/large", MIB);
        // Everything on the disk is root's, so no other user may set a mode or a time.
        let finished = copy_as(&fixture, ALICE, line).succeeded();
        assert!(finished.stderr.contains("cannot set its"), "{line}: {}", finished.stderr);
        fixture.shell("diff -r src dst/src");
    }
}

#[test]
#[ignore = "needs .ci/disks"]
fn a_full_disk_keeps_the_partial_file_and_the_old_one() {
    let fixture = Fixture::new();
    let _disk = Mount::new(&fixture, "-t tmpfs -o size=5M none", "dst");
    fixture.write_random("src/large", 8 * MIB);
    fixture.write("dst/src/large", "old");
    copy(&fixture, "vx-send src localhost:dst").failed(1, "No space left");
    assert_eq!((fixture.read("dst/src/large"), fixture.list("dst/src").len()), ("old".into(), 2));

    fixture.shell("mount -o remount,size=10M dst");
    let report = fixture.copy(&[]);
    assert!(report["bytes_sent"].as_u64().unwrap() <= 4 * MIB as u64, "{report:#}");
    fixture.assert_same("src", "dst/src");
}

#[test]
#[ignore = "needs .ci/disks"]
fn a_replaced_file_keeps_its_owner() {
    for line in ["vx-send src/a localhost:dst", "vx-recv localhost:src/a dst", "vx-cp src/a localhost:dst"] {
        let fixture = Fixture::new();
        fixture.shell(&format!(
            "mkdir dst; echo newer >src/a; echo old >dst/a; chmod 600 */a; chown {ALICE}:{GROUP} dst/a"
        ));
        copy(&fixture, line).succeeded();
        assert_eq!(
            (fixture.read("dst/a"), owner_and_mode(&fixture, "dst/a")),
            ("newer\n".into(), (ALICE, GROUP, 0o600))
        );
    }
}

#[test]
#[ignore = "needs .ci/disks"]
fn a_shared_folder_takes_a_copy_over_another_users_files_and_leftovers() {
    for mode in [0o2775, 0o1777] {
        for line in ["vx-send src localhost:dst", "vx-cp -r src localhost:dst", "vx-cp -a localhost:src dst"]
        {
            let fixture = Fixture::new();
            fixture.write_random("src/a", 2 * MIB);
            // The second is the name of a partial file of `a`.
            let [theirs, leftover] =
                ["dst/src/b", "dst/src/.vx1-17762fddd969a453925d65717ac3eea292ae8355.part"];
            fixture.shell(&format!(
                "mkdir -p dst/src; echo newer >src/b; echo old >{theirs}; head -c 1500000 src/a >{leftover}
                chmod 664 {theirs}; chmod 600 {leftover}; chmod {mode:o} dst/src; chown -R {BOB}:{GROUP} dst"
            ));
            for _ in 0..2 {
                copy_as(&fixture, ALICE, line).succeeded();
                fixture.shell("cmp src/a dst/src/a; cmp src/b dst/src/b");
            }
            assert_eq!(owner_and_mode(&fixture, "dst/src"), (BOB, GROUP, mode), "{line}");
            let leftovers = fixture.list("dst/src").into_iter().filter(|name| name.starts_with('.'));
            assert!(
                leftovers
                    .map(|name| fixture.stat(&format!("dst/src/{name}")).uid())
                    .all(|owner| owner == BOB)
            );
        }
    }
}
