//! Gets files and folders onto the disk with as few waits as the system allows.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::BorrowedFd;

use rustix::io::Errno;

/// Up to this many get a sync each, which does not wait for other programs' writes.
const FEW: usize = 8;

/// Makes each of `files` durable, or says why not.
///
/// One sync of the file system does the waiting. It may hide a file's write-back error, as it always
/// does on overlayfs, so each file is still asked for its own.
pub fn sync_all(files: &[BorrowedFd]) -> Vec<io::Result<()>> {
    if files.len() > FEW {
        sync_file_systems(files);
    }
    let mut outcomes: Vec<_> = files.iter().map(|&file| sync(file)).collect();
    flush_drives(files, &mut outcomes);
    outcomes
}

/// Has the disk start on `range` now, so that the final sync has little left to wait for.
pub fn start_writeback(file: &File, range: Range<u64>) {
    #[cfg(target_os = "linux")]
    let _ = rustix::fs::fadvise(
        file,
        range.start,
        (range.end - range.start).try_into().ok(),
        rustix::fs::Advice::DontNeed,
    );
    #[cfg(not(target_os = "linux"))]
    let _ = (file, range);
}

fn sync(file: BorrowedFd) -> io::Result<()> {
    match rustix::fs::fsync(file) {
        // Some file systems cannot sync a folder, and have no need to.
        Err(Errno::INVAL | Errno::NOTSUP) => Ok(()),
        Err(Errno::BADF) => sync_drop_box(file),
        outcome => Ok(outcome?),
    }
}

/// A folder that may not be read cannot be synced by itself, so its file system is.
fn sync_drop_box(dir: BorrowedFd) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    {
        use rustix::fs::{Mode, OFlags, openat, syncfs};
        if let Ok(unnamed) =
            openat(dir, ".", OFlags::TMPFILE | OFlags::WRONLY | OFlags::CLOEXEC, Mode::empty())
        {
            return Ok(syncfs(unnamed)?);
        }
    }
    let _ = dir;
    rustix::fs::sync();
    Ok(())
}

/// The first of `files` on each device.
#[cfg(any(target_os = "linux", target_vendor = "apple"))]
fn one_for_each_device<'a>(files: &[BorrowedFd<'a>]) -> impl Iterator<Item = BorrowedFd<'a>> {
    let mut devices = std::collections::HashSet::new();
    files
        .iter()
        .copied()
        .filter(move |file| rustix::fs::fstat(file).is_ok_and(|stat| devices.insert(stat.st_dev)))
}

fn sync_file_systems(files: &[BorrowedFd]) {
    #[cfg(target_os = "linux")]
    for file in one_for_each_device(files) {
        let _ = rustix::fs::syncfs(file);
    }
    let _ = files;
}

/// On macOS `fsync` leaves data in the drive's cache, and `F_FULLFSYNC` empties that for all files.
fn flush_drives(files: &[BorrowedFd], outcomes: &mut [io::Result<()>]) {
    #[cfg(target_vendor = "apple")]
    for file in one_for_each_device(files) {
        match rustix::fs::fcntl_fullfsync(file) {
            // Network file systems lack it.
            Ok(()) | Err(Errno::INVAL | Errno::NOTSUP | Errno::NOTTY) => {}
            Err(error) => outcomes.iter_mut().for_each(|outcome| *outcome = Err(error.into())),
        }
    }
    let _ = (files, outcomes);
}
