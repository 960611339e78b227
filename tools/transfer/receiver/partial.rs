//! The file beside a target that takes its content until all of it is there.
//!
//! Its name follows from the target's, so a later run finds it. Only the holder of its lock writes,
//! renames or removes it, so two copies never mix. Where another user's is in the way, it takes a
//! second name that follows from the user as well.

use std::ffi::{OsStr, OsString};
use std::fmt::Display;
use std::fs::{File, TryLockError};
use std::io;
use std::iter::{once, once_with};
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::time::Instant;

use cap_std::fs::{Dir, Metadata, MetadataExt};
use rustix::fs::OFlags;
use rustix::process::geteuid;

use crate::transfer::link::SILENCE;
use crate::transfer::session::Session;
use crate::transfer::stop::Miss;
use crate::transfer::tally::Severity;
use crate::transfer::tree::{Place, Stamp, open_at, shown};

/// A file no larger than this arrives in one frame, so there is nothing to continue.
pub const MIN_RESUMABLE: u64 = 128 << 10;

/// The 1 is the version of the format: the target's first bytes, and nothing else.
const PREFIX: &str = ".vx1-";
const SUFFIX: &str = ".part";
/// Hexadecimal digits in a name: a hash of the target's name, then a check on those digits.
const HASH_DIGITS: usize = 32;
const CHECK_DIGITS: usize = 8;

/// A partial file whose lock this process holds.
pub struct Partial {
    pub file: File,
    /// As it was when the lock was taken.
    pub metadata: Metadata,
    dir: Arc<Dir>,
    name: OsString,
}

enum Attempt {
    Taken(Box<Partial>),
    /// Or another user's, which this one may not open.
    Absent,
    Busy,
}

/// Whether only a partial file can have this name. The check digits tell it from a look-alike.
pub fn is_reserved(name: &OsStr) -> bool {
    let hash = name.to_str().and_then(|name| name.strip_prefix(PREFIX)?.get(..HASH_DIGITS));
    hash.is_some_and(|hash| name == name_with(hash))
}

impl Partial {
    /// An empty partial file for `target`, once no other copy is writing one.
    pub fn create(dir: &Arc<Dir>, target: &Place, session: &Session) -> Result<Self, Miss> {
        for name in names_for(&target.name) {
            loop {
                match Self::attempt(dir, name.clone(), OFlags::CREATE | OFlags::EXCL) {
                    Ok(Attempt::Taken(partial)) if partial.metadata.len() == 0 => return Ok(*partial),
                    Err(error) if error.kind() != io::ErrorKind::AlreadyExists => return Err(error.into()),
                    Ok(Attempt::Absent) => return Err(io::Error::from(io::ErrorKind::NotFound).into()),
                    other => drop(other),
                }
                let is_gone = match Self::take(dir, &name, target, session)? {
                    Some(old) => old.remove().is_ok(),
                    None => !is_foreign(dir, &name),
                };
                if !is_gone {
                    break;
                }
                session.check()?;
            }
        }
        Err(Miss::because("other users' partial files of it are in the way"))
    }

    /// The partial file for `target` that may be continued, once no other copy is writing it.
    pub fn find(dir: &Arc<Dir>, target: &Place, session: &Session) -> Result<Option<Self>, Miss> {
        Self::first(dir, target, session, Self::is_private)
    }

    /// The partial file for `target`, provided that it is still as it was at `stamp`.
    pub fn reclaim(dir: &Arc<Dir>, target: &Place, stamp: Stamp, session: &Session) -> Result<Self, Miss> {
        let partial = Self::first(dir, target, session, |partial| Stamp::of(&partial.metadata) == stamp)?;
        partial.ok_or_else(|| Miss::because("another copy of this name took over"))
    }

    /// Removes what an earlier run left of a `target` that needs no copy.
    pub fn remove_stale(dir: &Arc<Dir>, target: &OsStr) {
        for name in names_for(target) {
            if let Ok(Attempt::Taken(partial)) = Self::attempt(dir, name, OFlags::empty()) {
                let _ = partial.remove();
            }
        }
    }

    /// Whether continuing it can affect no other file, and show no other user the content.
    fn is_private(&self) -> bool {
        self.metadata.nlink() == 1 && self.metadata.uid() == geteuid().as_raw()
    }

    /// Lets [`reclaim`](Self::reclaim) tell whether anyone has used the file since its lock was let go.
    pub fn stamp(&self) -> io::Result<Stamp> {
        Ok(Stamp::of(&Metadata::from_file(&self.file)?))
    }

    /// Gives up the lock, and keeps the file for reading.
    pub fn unlock(self) -> File {
        let _ = self.file.unlock();
        self.file
    }

    /// Replaces whatever has the name `target`.
    pub fn rename(&self, target: &OsStr) -> io::Result<()> {
        self.dir.rename(&self.name, &self.dir, target)
    }

    pub fn remove(&self) -> io::Result<()> {
        self.dir.remove_file(&self.name)
    }

    fn first(
        dir: &Arc<Dir>,
        target: &Place,
        session: &Session,
        is_wanted: impl Fn(&Self) -> bool,
    ) -> Result<Option<Self>, Miss> {
        let mut found =
            names_for(&target.name).filter_map(|name| Self::take(dir, &name, target, session).transpose());
        found.find(|partial| partial.as_ref().map_or(true, &is_wanted)).transpose()
    }

    /// Waits for the lock on `name`.
    fn take(dir: &Arc<Dir>, name: &OsStr, target: &Place, session: &Session) -> Result<Option<Self>, Miss> {
        let mut waiting_since = Some(Instant::now());
        loop {
            match Self::attempt(dir, name.into(), OFlags::empty())? {
                Attempt::Taken(partial) => return Ok(Some(*partial)),
                Attempt::Absent => return Ok(None),
                Attempt::Busy => session.pause()?,
            }
            // A copy whose sender has died lets go sooner than this.
            if waiting_since.take_if(|since| since.elapsed() > 2 * SILENCE).is_some() {
                session
                    .announce(Severity::Warning, target.complaint("waiting for another copy of this name"));
            }
        }
    }

    fn attempt(dir: &Arc<Dir>, name: OsString, flags: OFlags) -> io::Result<Attempt> {
        let in_the_way =
            |why: &dyn Display| io::Error::other(format!("{} is in the way: {why}", shown(&name)));
        let file = match open_at(dir, &name, flags | OFlags::RDWR) {
            Ok(file) => file,
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Attempt::Absent),
            Err(error) if flags.is_empty() => {
                return match dir.symlink_metadata(&name) {
                    Ok(found) if found.uid() != geteuid().as_raw() => Ok(Attempt::Absent),
                    Ok(_) => Err(in_the_way(&error)),
                    Err(_) => Err(error),
                };
            }
            Err(error) => return Err(error),
        };
        // Any other error is a file system without locks, which must still take files.
        if let Err(TryLockError::WouldBlock) = file.try_lock() {
            return Ok(Attempt::Busy);
        }
        let metadata = Metadata::from_file(&file)?;
        if !metadata.is_file() {
            return Err(in_the_way(&"it is not a file"));
        }
        // The last holder may have renamed it between the open and the lock.
        match dir.symlink_metadata(&name) {
            Ok(named) if named.ino() == metadata.ino() => {
                Ok(Attempt::Taken(Box::new(Self { file, metadata, dir: Arc::clone(dir), name })))
            }
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
            _ => Ok(Attempt::Busy),
        }
    }
}

fn is_foreign(dir: &Dir, name: &OsStr) -> bool {
    dir.symlink_metadata(name).is_ok_and(|found| found.uid() != geteuid().as_raw())
}

/// A reserved name that nothing else has, for something that lasts a moment.
pub fn scratch_name() -> OsString {
    name_with(&format!("{:032x}", fastrand::u128(..)))
}

/// The usual name, then this user's own. No target has the second as its first: none holds a slash.
fn names_for(target: &OsStr) -> impl Iterator<Item = OsString> {
    let own = move || [target.as_bytes(), format!("/{}", geteuid().as_raw()).as_bytes()].concat();
    once(name_for(target)).chain(once_with(move || name_for(OsStr::from_bytes(&own()))))
}

fn name_for(target: &OsStr) -> OsString {
    name_with(&blake3::hash(target.as_bytes()).to_hex()[..HASH_DIGITS])
}

fn name_with(hash: &str) -> OsString {
    [PREFIX, hash, &blake3::hash(hash.as_bytes()).to_hex()[..CHECK_DIGITS], SUFFIX].concat().into()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// This name is version 1. Another would orphan every partial file on users' disks.
    #[test]
    fn a_name_is_as_recorded() {
        assert_eq!(name_for(OsStr::new("a")), ".vx1-17762fddd969a453925d65717ac3eea292ae8355.part");
    }

    #[test]
    fn only_true_names_are_reserved() {
        assert!(is_reserved(&name_for(OsStr::new("a"))) && is_reserved(&scratch_name()));
        for name in [format!(".vx1-{}.part", "0".repeat(40)), ".vx1-a.part".into(), "a".into()] {
            assert!(!is_reserved(name.as_ref()), "{name}");
        }
    }
}
