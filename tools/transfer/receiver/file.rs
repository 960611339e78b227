//! One file between its `Begin` and its `End`: writes its content, and verifies it.

use std::fs::{File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, PermissionsExt};

use cap_std::fs::Metadata;
use rustix::fs::{Mode, OFlags, openat};

use super::durable::start_writeback;
use super::metadata::OWNER_READ_WRITE;
use super::partial::{MIN_RESUMABLE, Partial};
use super::shared::Shared;
use super::steps::{Occupant, Output, Plan, Verified};
use crate::transfer::content::{ContentHasher, ZEROS, extents, is_sparse, unnamed_file};
use crate::transfer::frame::{Basis, Digest, Placement};
use crate::transfer::link::CHUNK;
use crate::transfer::session::Session;
use crate::transfer::stop::Miss;
use crate::transfer::tree::{Cursor, Stamp};
use crate::transfer::xattr;

/// How much of a large file gathers before the disk is set to work on it.
const WRITEBACK: u64 = 16 << 20;

pub struct Arriving<'a> {
    session: &'a Session,
    pub plan: Plan,
    /// While the sender is silent, perhaps for good, only the stamp of the partial file is kept,
    /// so that its next attempt may take the file over.
    output: Result<Output, Stamp>,
    old: Option<File>,
    /// Where the last write ended, and where the last write-back did.
    written: u64,
    flushed: u64,
    hasher: ContentHasher,
}

impl<'a> Arriving<'a> {
    /// The partial file that was described is kept up to `offset`.
    pub fn begin(session: &'a Session, cursor: &mut Cursor, plan: Plan, offset: u64) -> Result<Self, Miss> {
        let (place, dir) = (&plan.place, cursor.open(&plan.place.folder)?);
        let resumed = plan.holding.filter(|holding| holding.basis == Basis::Partial && offset > 0);
        let output = match (resumed, plan.occupant) {
            (Some(holding), _) => Err(holding.stamp),
            (_, Occupant::Stream) => {
                session.place(Placement::Streaming);
                let flags = OFlags::WRONLY | OFlags::NOCTTY | OFlags::CLOEXEC;
                Ok(Output::Stream(openat(&dir, &place.name, flags, Mode::empty())?.into()))
            }
            _ => Ok(match Partial::create(&dir, place, session) {
                Err(Miss::File(error))
                    if error.kind() == io::ErrorKind::PermissionDenied
                        && session.rules.writes_through()
                        && matches!(plan.occupant, Occupant::File(_)) =>
                {
                    Output::Spool(unnamed_file()?)
                }
                partial => Output::Partial(Box::new(partial?)),
            }),
        };
        let old = plan.old.and_then(|_| cursor.read(place).ok()).map(|(file, _)| file);
        let hasher = ContentHasher::default();
        let mut arriving = Self { session, plan, output, old, written: offset, flushed: offset, hasher };
        arriving.wake(cursor)?;
        Ok(arriving)
    }

    pub fn release(&mut self) {
        if let Ok(Output::Partial(partial)) = &self.output
            && let Ok(stamp) = partial.stamp()
        {
            self.output = Err(stamp);
        }
    }

    /// Undoes [`release`](Self::release).
    pub fn wake(&mut self, cursor: &mut Cursor) -> Result<(), Miss> {
        let (&Err(stamp), place) = (&self.output, &self.plan.place) else { return Ok(()) };
        let partial = Partial::reclaim(&cursor.open(&place.folder)?, place, stamp, self.session)?;
        partial.file.set_len(self.written)?;
        // It may have been given the mode of an older, less private version.
        let _ = partial.file.set_permissions(Permissions::from_mode(OWNER_READ_WRITE.into()));
        self.output = Ok(Output::Partial(Box::new(partial)));
        Ok(())
    }

    pub fn add_sent(&mut self, position: u64, data: &[u8]) -> Result<(), Miss> {
        self.hasher.add_sent(data);
        self.write(position, data)
    }

    /// Takes a chunk from the old file. It is hashed again, in case that has changed.
    pub fn add_copied(
        &mut self,
        position: u64,
        offset: u64,
        length: u64,
        buffer: &mut Vec<u8>,
    ) -> Result<(), Miss> {
        let mut chunk = blake3::Hasher::new();
        buffer.resize(CHUNK, 0);
        for done in (0..length).step_by(CHUNK) {
            self.session.check()?;
            let piece = &mut buffer[..(length - done).min(CHUNK as u64) as usize];
            let read = self.old.as_ref().and_then(|old| old.read_exact_at(piece, offset + done).ok());
            read.ok_or_else(|| Miss::because("the old file changed while it was being used"))?;
            chunk.update(piece);
            self.write(position + done, piece)?;
        }
        self.hasher.add_copied(chunk.finalize().as_bytes());
        Ok(())
    }

    /// Takes all of its content from `old`.
    pub fn duplicate(&mut self, old: &File, metadata: &Metadata, buffer: &mut Vec<u8>) -> Result<(), Miss> {
        self.old = Some(old.try_clone()?);
        for extent in extents(old, 0..self.plan.size, is_sparse(metadata)) {
            self.add_copied(extent.start, extent.start, extent.end - extent.start, buffer)?;
        }
        self.extend()
    }

    pub fn verify(&mut self, digest: Digest) -> Result<(), Miss> {
        if self.hasher.finish() != digest {
            return Err(Miss::because("it failed its BLAKE3 check"));
        }
        self.extend()
    }

    /// Adds the hole at its end.
    fn extend(&mut self) -> Result<(), Miss> {
        match &self.output {
            _ if self.written == self.plan.size => Ok(()),
            Ok(Output::Stream(_)) => self.write(self.plan.size, &[]),
            Ok(output) => Ok(output.file().set_len(self.plan.size)?),
            Err(_) => Err(released()),
        }
    }

    /// Gives verified content the metadata that it is to have under its name.
    pub fn finish(self, cursor: &mut Cursor, shared: &Shared) -> Option<Verified> {
        let (Plan { place, listed, size, occupant, .. }, output) = (self.plan, self.output.ok()?);
        let (rules, file) = (&self.session.rules, output.file());
        let replaced = if let Occupant::File(replaced) = occupant { Some(replaced) } else { None };
        let mut in_place = matches!(output, Output::Spool(_));
        if let (Output::Partial(_), Some(replaced)) = (&output, replaced) {
            let is_owner_kept = replaced.bequeath(file);
            in_place = rules.writes_through() && (replaced.has_other_links || !is_owner_kept);
            if rules.writes_through() {
                // scp leaves access control lists and the like as they are.
                let kept = cursor.read(&place).and_then(|(old, _)| xattr::read(old));
                let kept =
                    kept.unwrap_or_default().into_iter().filter(|(name, _)| name != b"security.capability");
                let _ = xattr::write(file, &kept.collect());
            }
        }
        if !in_place && matches!(output, Output::Partial(_)) {
            let mut wanted = shared.setter.for_new(&listed, replaced);
            // The owner keeps the right to continue it, should this process die before the rename.
            wanted.mode = wanted.mode.map(|mode| mode | OWNER_READ_WRITE);
            shared.setter.report(self.session, &place, wanted.apply(file));
        }
        Some(Verified { output, place, listed, size, occupant, in_place })
    }

    /// Frees its space, unless that ran out: then the next run continues it.
    pub fn discard(self, cause: Option<&io::Error>) {
        let is_full = |error: &io::Error| {
            matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
        };
        if let Ok(output) = &self.output
            && !(cause.is_some_and(is_full) && self.written >= MIN_RESUMABLE)
        {
            output.remove();
        }
    }

    fn write(&mut self, position: u64, data: &[u8]) -> Result<(), Miss> {
        let output = self.output.as_ref().map_err(|_| released())?;
        let mut file = output.file();
        if let Output::Stream(_) = output {
            for start in (self.written..position).step_by(ZEROS.len()) {
                self.session.check()?;
                file.write_all(&ZEROS[..(position - start).min(ZEROS.len() as u64) as usize])?;
            }
            file.write_all(data)?;
        } else {
            file.write_all_at(data, position)?;
        }
        self.written = position + data.len() as u64;
        if self.written - self.flushed >= WRITEBACK {
            start_writeback(file, self.flushed..self.written);
            self.flushed = self.written;
        }
        Ok(())
    }
}

fn released() -> Miss {
    Miss::because("its partial file was let go")
}
