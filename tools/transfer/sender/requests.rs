//! What the receiver has asked for, queued for the thread that reads the files.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{Receiver, Sender, channel};

use crate::transfer::chunks::ChunkId;
use crate::transfer::frame::{Basis, Digest, MAX_CHUNKS, MAX_HELD, MAX_SPANS, WINDOW};
use crate::transfer::link::Outgoing;
use crate::transfer::stop::Stop;

/// More than a receiver that keeps to the protocol can have asked for at once.
const MAX_WEIGHT: usize = 2 * WINDOW as usize + MAX_HELD + MAX_SPANS as usize + MAX_CHUNKS + 1;

#[derive(Clone, Copy)]
pub struct Want {
    pub entry: u64,
    pub basis: Basis,
    pub length: u64,
    /// The mean size of the chunks in which the receiver will describe its old file.
    pub chunk_size: Option<u32>,
}

/// A `Want` frame, or one of the frames behind it that describe what the receiver has.
pub enum Request {
    Want(Want),
    Held { end: u64, digest: Digest },
    Chunks(Vec<(u64, ChunkId)>),
    Described { size: u64, digest: Digest },
}

pub struct Requester {
    queue: Sender<Request>,
    weight: Arc<AtomicUsize>,
}

pub struct Requests {
    queue: Receiver<Request>,
    weight: Arc<AtomicUsize>,
}

pub fn queue() -> (Requester, Requests) {
    let ((sender, receiver), weight) = (channel(), Arc::default());
    (Requester { queue: sender, weight: Arc::clone(&weight) }, Requests { queue: receiver, weight })
}

impl Request {
    fn weight(&self) -> usize {
        match self {
            Self::Chunks(chunks) => chunks.len(),
            _ => 1,
        }
    }
}

impl Requester {
    /// Never waits.
    pub fn push(&self, request: Request) -> Result<(), Stop> {
        if self.weight.fetch_add(request.weight(), Ordering::Relaxed) > MAX_WEIGHT {
            return Err(Stop::violation("more requests than the window allows"));
        }
        Ok(self.queue.send(request)?)
    }
}

impl Requests {
    /// Flushes `out` before it waits.
    pub fn next(&self, out: &mut Outgoing) -> Result<Request, Stop> {
        out.await_next(&self.queue).map(|request| self.taken(request))
    }

    pub fn try_next(&self) -> Option<Request> {
        self.queue.try_recv().ok().map(|request| self.taken(request))
    }

    fn taken(&self, request: Request) -> Request {
        self.weight.fetch_sub(request.weight(), Ordering::Relaxed);
        request
    }
}
