//! Copies one large file between RAM disks through a real sshd on loopback, with vx and with scp.
//!
//! Run it as `cargo bench --bench copy`. It fails unless vx is twice as fast as scp, takes at most
//! 1.25 times what reading, hashing, sending and writing the file cost, and stays under 100 MiB at each end.

mod floor;

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};

use crate::floor::Floor;

const VX_SEND: &str = env!("CARGO_BIN_EXE_vx-send");
const VX_RECV: &str = env!("CARGO_BIN_EXE_vx-recv");
const SIZE: u64 = 2 << 30;
const ROUNDS: usize = 5;
const MIN_SPEEDUP: f64 = 2.0;
const MAX_OVER_FLOOR: f64 = 1.25;
const MAX_MEBIBYTES: f64 = 100.0;

/// Times in seconds.
struct Round {
    floor: Floor,
    vx: f64,
    /// vx with an empty file.
    login: f64,
    scp: f64,
}

fn main() -> anyhow::Result<()> {
    // `cargo test --benches` runs this too, without the flag.
    if !std::env::args().any(|argument| argument == "--bench") {
        return Ok(());
    }
    let Ok(config) = std::env::var("VX_TEST_SSH_CONFIG") else {
        let script = concat!(env!("CARGO_MANIFEST_DIR"), "/.ci/sshd");
        let status = Command::new(script).arg(std::env::current_exe()?).arg("--bench").status()?;
        ensure!(status.success(), "the benchmark failed");
        return Ok(());
    };
    let scratch = tempfile::tempdir_in("/dev/shm").context("no RAM disk")?;
    let (source, target) = (scratch.path().join("file"), scratch.path().join("target"));
    io::copy(&mut blake3::Hasher::new().finalize_xof().take(SIZE), &mut File::create(&source)?)?;
    let expected = digest(&source)?;
    let empty = scratch.path().join("empty");
    File::create(&empty)?;

    let vx_flags = ["-q", "-e", &format!("ssh -F '{config}'"), "--remote-program", VX_RECV];
    let mut peaks = [0.0; 2];
    let mut copy = |program: &str, flags: &[&str], file: &Path| {
        let mut command = Command::new(program);
        command.args(flags).arg(file).arg(format!("direct:{}", target.display()));
        let _resident = resident_free_memory(scratch.path(), file.metadata()?.len())?;
        fs::create_dir(&target)?;
        let seconds = time(&mut command, &target, &mut peaks)?;
        ensure!(file != source || digest(&target.join("file"))? == expected, "{command:?} copied wrongly");
        fs::remove_dir_all(&target)?;
        Ok(seconds)
    };
    // In turns, so that all meet the same noise.
    let mut rounds = Vec::new();
    for _ in 0..ROUNDS {
        let floor = {
            let _resident = resident_free_memory(scratch.path(), SIZE)?;
            Floor::measure(&source, &target)?
        };
        let round = Round {
            floor,
            vx: copy(VX_SEND, &vx_flags, &source)?,
            login: copy(VX_SEND, &vx_flags, &empty)?,
            scp: copy("scp", &["-q", "-F", &config], &source)?,
        };
        let Round { floor, vx, login, scp } = &round;
        println!("scp {scp:.2} s, vx {vx:.2} s, login {login:.2} s, floor {floor}");
        rounds.push(round);
    }

    let median = |figure: fn(&Round) -> f64| {
        let mut figures: Vec<_> = rounds.iter().map(figure).collect();
        figures.sort_by(f64::total_cmp);
        figures[ROUNDS / 2]
    };
    let speedup = median(|round| round.scp / round.vx);
    let over_floor = median(|round| (round.vx - round.login) / round.floor.seconds());
    println!("{} MiB, median of {ROUNDS}:", SIZE >> 20);
    println!("vx {:.2} s, scp {:.2} s: {speedup:.2} times as fast", median(|it| it.vx), median(|it| it.scp));
    println!("without its login, vx takes {over_floor:.2} times the floor");
    println!("peak memory: vx-send {:.0} MiB, vx-recv {:.0} MiB", peaks[0], peaks[1]);
    ensure!(speedup >= MIN_SPEEDUP, "vx is not {MIN_SPEEDUP} times as fast as scp");
    ensure!(over_floor <= MAX_OVER_FLOOR, "vx takes over {MAX_OVER_FLOOR} times the floor");
    ensure!(
        peaks.iter().all(|&peak| peak > 0.0 && peak < MAX_MEBIBYTES),
        "an end is not under {MAX_MEBIBYTES} MiB"
    );
    Ok(())
}

/// Provides `size` bytes of free memory that stay resident for as long as the returned file is open.
///
/// A VM may return free blocks of 2 MiB to its host, and writing to one is then nine times slower.
/// That would fall on some contenders and not others. The holes in this file are too small to return.
fn resident_free_memory(folder: &Path, size: u64) -> io::Result<File> {
    const STRIDE: u64 = 512 << 10;
    const HOLE: u64 = STRIDE / 8 * 7;
    let (mut file, length) = (tempfile::tempfile_in(folder)?, size / 2 * 3);
    io::copy(&mut io::repeat(0).take(length), &mut file)?;
    #[cfg(target_os = "linux")]
    for offset in (0..length).step_by(STRIDE as usize) {
        use rustix::fs::{FallocateFlags as Flags, fallocate};
        fallocate(&file, Flags::PUNCH_HOLE | Flags::KEEP_SIZE, offset, HOLE)?;
    }
    Ok(file)
}

/// Runs `command`, and raises `peaks` to the memory of any vx-send and vx-recv that copy to `target`.
fn time(command: &mut Command, target: &Path, peaks: &mut [f64; 2]) -> anyhow::Result<f64> {
    let began = Instant::now();
    let mut child = command.spawn()?;
    let copy = thread::spawn(move || child.wait().map(|status| (status, began.elapsed())));
    while !copy.is_finished() {
        for (program, peak) in [VX_SEND, VX_RECV].iter().zip(&mut *peaks) {
            *peak = find(program, target).and_then(|process| mebibytes(&process)).unwrap_or(0.0).max(*peak);
        }
        thread::sleep(Duration::from_millis(250));
    }
    let (status, taken) = copy.join().expect("waiting does not panic")?;
    ensure!(status.success(), "{command:?} failed");
    Ok(taken.as_secs_f64())
}

fn find(program: &str, target: &Path) -> Option<PathBuf> {
    fs::read_dir("/proc").ok()?.flatten().map(|entry| entry.path()).find(|process| {
        let line = fs::read_to_string(process.join("cmdline")).unwrap_or_default();
        line.starts_with(program) && line.contains(&*target.to_string_lossy())
    })
}

/// The kernel's own high-water mark, so a peak between two looks is not missed.
fn mebibytes(process: &Path) -> Option<f64> {
    let status = fs::read_to_string(process.join("status")).ok()?;
    let kibibytes = status.lines().find_map(|line| line.strip_prefix("VmHWM:"))?.split_whitespace().next()?;
    Some(kibibytes.parse::<f64>().ok()? / 1024.0)
}

fn digest(path: &Path) -> io::Result<blake3::Hash> {
    Ok(blake3::Hasher::new().update_reader(File::open(path)?)?.finalize())
}
