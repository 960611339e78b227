//! Asks for a file, and describes what is here of it, so that the sender can leave that out.

use std::fs::File;
use std::sync::atomic::Ordering;
use std::sync::mpsc::Sender;
use std::time::{Duration, Instant};

use cap_std::fs::Metadata;

use super::shared::Shared;
use super::steps::{Holding, Plan};
use crate::transfer::chunks::{Chunker, RECORD, SPREAD, chunk_size_for};
use crate::transfer::content::{BLOCK, Fingerprinter, extents, is_sparse};
use crate::transfer::frame::{Basis, Digest, Frame, MAX_CHUNKS, MAX_HELD, MAX_SPANS, Rest};
use crate::transfer::link::Outgoing;
use crate::transfer::session::Session;
use crate::transfer::stop::{Miss, Stop};
use crate::transfer::tree::Stamp;

/// The least that one `Held` frame describes, and so about what a damaged byte costs.
const MIN_SPAN: u64 = 8 * BLOCK;
/// Less data than this is a few chunks at most, and is compared whole or not at all.
pub const MIN_CHUNKED: u64 = 32 << 10;
const CHUNKS_IN_A_FRAME: usize = 256;
/// How long old files are read before their speed is believed.
const MIN_SAMPLE: Duration = Duration::from_secs(1);

pub struct Asker<'a> {
    session: &'a Session,
    shared: &'a Shared,
    plans: Sender<Plan>,
    pub out: Outgoing,
    fingerprinter: Fingerprinter,
    /// How much of old files has been cut into chunks, and in what time.
    read: (u64, Duration),
}

/// A file here that is to be described in chunks.
pub struct OldFile {
    file: File,
    metadata: Metadata,
    chunk_size: u32,
    most_chunks: usize,
}

impl OldFile {
    /// Gives the file back if it has too little data.
    pub fn new(file: File, metadata: Metadata) -> Result<Self, Box<(File, Metadata)>> {
        let extents = extents(&file, 0..metadata.len(), is_sparse(&metadata));
        let (count, data) =
            extents.fold((0, 0), |(count, data), extent| (count + 1, data + extent.end - extent.start));
        if data < MIN_CHUNKED {
            return Err(Box::new((file, metadata)));
        }
        let chunk_size = chunk_size_for(data);
        let most_chunks =
            (data / u64::from(chunk_size) * SPREAD as u64 + count).min(MAX_CHUNKS as u64) as usize;
        Ok(Self { file, metadata, chunk_size, most_chunks })
    }
}

impl<'a> Asker<'a> {
    pub fn new(session: &'a Session, shared: &'a Shared, plans: Sender<Plan>) -> Self {
        let (out, fingerprinter) = (session.outgoing(), Fingerprinter::new());
        Self { session, shared, plans, out, fingerprinter, read: (0, Duration::ZERO) }
    }

    /// Whether an old file is worth reading: not once the path has proved faster than that.
    pub fn reading_pays(&self) -> bool {
        let ((bytes, time), path) = (self.read, self.shared.peak_rate.load(Ordering::Relaxed));
        self.session.rules.delta && (time < MIN_SAMPLE || bytes as f64 / time.as_secs_f64() > path as f64)
    }

    /// `held` is compared span by span. `old` may then serve for any part of the rest.
    pub fn ask(
        &mut self,
        mut plan: Plan,
        held: Option<(File, Holding)>,
        old: Option<OldFile>,
    ) -> Result<(), Stop> {
        plan.holding = held.as_ref().map(|(_, holding)| *holding);
        plan.old = old.as_ref().map(|OldFile { metadata, .. }| Holding {
            basis: Basis::Whole,
            stamp: Stamp::of(metadata),
            length: metadata.len(),
        });
        let (entry, length) = (plan.entry, plan.holding.map_or(0, |holding| holding.length));
        let basis = plan.holding.map_or(Basis::Nothing, |holding| holding.basis);
        let span = length.div_ceil(MAX_SPANS).next_multiple_of(MIN_SPAN).max(MIN_SPAN);
        plan.weight = length.div_ceil(span) as usize + old.as_ref().map_or(0, |old| old.most_chunks);
        while plan.weight > 0 && self.shared.held.load(Ordering::Relaxed) > MAX_HELD {
            self.out.flush()?;
            self.session.pause()?;
        }
        self.shared.held.fetch_add(plan.weight, Ordering::Relaxed);
        self.plans.send(plan)?;

        self.out.send(Frame::Want {
            entry,
            basis,
            length,
            chunk_size: old.as_ref().map(|old| old.chunk_size),
        })?;
        if let Some((file, _)) = held {
            for start in (0..length.div_ceil(span)).map(|index| index * span) {
                let end = length.min(start + span);
                // What cannot be read gets a digest that matches nothing, and so is sent again.
                let digest = Miss::sort(self.fingerprinter.fingerprint(&file, start..end, self.session))?;
                self.out.send(Frame::Held { end, digest: digest.unwrap_or_default() })?;
            }
        }
        let Some(old) = old else { return Ok(()) };
        let digest = Miss::sort(self.describe(&old))?.ok().flatten().unwrap_or_default();
        self.out.send(Frame::Described { size: old.metadata.len(), digest })
    }

    /// Sends its chunks. Gives their digest, unless it stopped before the last.
    fn describe(&mut self, old: &OldFile) -> Result<Option<Digest>, Miss> {
        if old.most_chunks > CHUNKS_IN_A_FRAME {
            // The sender cuts its own file meanwhile.
            self.out.flush()?;
        }
        let mut chunker =
            Chunker::new(&old.file, 0..old.metadata.len(), is_sparse(&old.metadata), old.chunk_size);
        let (mut list, mut allowed) = (Vec::new(), old.most_chunks);
        while self.reading_pays() {
            let (began, mut has_ended) = (Instant::now(), false);
            list.clear();
            while !has_ended && list.len() < CHUNKS_IN_A_FRAME * RECORD {
                match chunker.next(self.session)? {
                    Some(_) if allowed == 0 => return Ok(None),
                    Some(chunk) => {
                        chunk.write(&mut list);
                        (self.read.0, allowed) = (self.read.0 + u64::from(chunk.length), allowed - 1);
                    }
                    None => has_ended = true,
                }
            }
            self.read.1 += began.elapsed();
            if !list.is_empty() {
                self.out.send(Frame::Chunks { list: Rest(&list) })?;
            }
            if has_ended {
                return Ok(Some(chunker.digest()));
            }
        }
        Ok(None)
    }
}
