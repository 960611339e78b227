//! Asks Linux for a short time slice, so that a thread which paces packets wakes sooner on a busy host.
//!
//! From Linux 6.12, a thread with a shorter slice runs earlier and for less long. Its share of the CPU
//! is the same, so this needs no privilege. Older kernels ignore it.
#![expect(unsafe_code, reason = "sched_getattr and sched_setattr have no safe wrapper")]

use std::time::Duration;
use std::{io, mem};

/// The shortest that Linux grants, and long enough to send a batch.
const SLICE: Duration = Duration::from_micros(100);

/// Applies to the calling thread, and to those that it starts. A user's nice value and policy stay.
pub fn shorten() -> io::Result<()> {
    let mut attributes = current()?;
    if attributes.sched_policy != libc::SCHED_OTHER as u32 {
        return Ok(());
    }
    attributes.sched_runtime = SLICE.as_nanos() as u64;
    // SAFETY: the kernel reads as many bytes as it has set in `size`, which is at most the structure's size.
    check(unsafe { libc::syscall(libc::SYS_sched_setattr, 0, &raw const attributes, 0) })
}

fn current() -> io::Result<libc::sched_attr> {
    // SAFETY: this is a C structure, for which all zeros is a valid value.
    let mut attributes: libc::sched_attr = unsafe { mem::zeroed() };
    let size = size_of_val(&attributes);
    // SAFETY: the kernel writes at most `size` bytes.
    check(unsafe { libc::syscall(libc::SYS_sched_getattr, 0, &raw mut attributes, size, 0) })?;
    Ok(attributes)
}

fn check(result: libc::c_long) -> io::Result<()> {
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_slice_is_shortened_and_the_nice_value_kept() {
        let on_its_own_thread = std::thread::spawn(|| {
            let nice = rustix::process::nice(3).unwrap();
            let before = current().unwrap();
            shorten().unwrap();
            let after = current().unwrap();
            // A kernel without this feature reports no slice.
            let has_slices = before.sched_runtime > 0 && before.sched_policy == libc::SCHED_OTHER as u32;
            let expected = if has_slices { 100_000 } else { before.sched_runtime };
            assert_eq!((after.sched_runtime, after.sched_nice), (expected, nice));
        });
        on_its_own_thread.join().unwrap();
    }
}
