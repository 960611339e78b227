//! What the receiver's threads hand to each other.

use std::ffi::OsString;
use std::fs::File;
use std::io;
use std::sync::Arc;

use super::metadata::{Listed, Replaced};
use super::partial::Partial;
use crate::transfer::frame::{Basis, SpecialKind};
use crate::transfer::tree::{Folder, Place, Stamp};

/// A frame of the listing.
pub enum Offer {
    Enter { name: OsString, identity: u64, mode: Option<u16> },
    Leave(Listed),
    Top(Listed),
    File { name: OsString, listed: Listed, size: u64, compare: bool },
    Node { name: OsString, node: Node },
    Listed,
}

/// An entry that is no folder and has no content of its own.
pub enum Node {
    Symlink {
        listed: Listed,
        target: OsString,
    },
    /// Another name for the file of entry `first`, which lies at `path`.
    HardLink {
        size: u64,
        first: u64,
        path: OsString,
    },
    Special {
        listed: Listed,
        kind: SpecialKind,
        device: (u32, u32),
    },
}

/// A file that has been asked for.
pub struct Plan {
    pub entry: u64,
    pub place: Place,
    pub listed: Listed,
    pub size: u64,
    pub occupant: Occupant,
    /// Whether the occupant may stay, should its content prove to be the same.
    pub may_stay: bool,
    pub holding: Option<Holding>,
    /// The old file, if it has been described in chunks.
    pub old: Option<Holding>,
    /// What the two add to `Shared::held`.
    pub weight: usize,
}

/// What has a file's name now.
#[derive(Clone, Copy)]
pub enum Occupant {
    /// Or something that is simply replaced.
    Nothing,
    File(Replaced),
    /// A device or a FIFO that the content is written to, as scp does.
    Stream,
    Folder,
}

/// What is here of a file, and has been described to the sender.
#[derive(Clone, Copy)]
pub struct Holding {
    pub basis: Basis,
    pub stamp: Stamp,
    pub length: u64,
}

/// What the inspector made of an entry.
pub enum Step {
    Enter {
        place: Place,
        is_new: bool,
    },
    Leave(Box<Filled>),
    /// `is_missing` only in a dry run, where its folder has not been made.
    Node {
        place: Place,
        node: Box<Node>,
        is_missing: bool,
    },
    /// A file that needed no content.
    Decided(Written),
    /// A file whose fate is the writer's next result.
    Asked,
    /// Without a failure of its own, it lies in a folder that failed.
    Failed(Option<Failure>),
    /// The target's attributes, which wait for the end.
    Top,
    /// The end of the listing, with the target if a source has filled it.
    Last(Option<Box<Filled>>),
}

/// A folder whose contents have all been listed.
pub struct Filled {
    pub folder: Arc<Folder>,
    pub listed: Listed,
    /// The permissions that it was given in order to be filled.
    pub added: u16,
    /// The number of its first entry.
    pub entry: u64,
    /// What `--delete` is to remove from it, and its path for the filter.
    pub extraneous: Vec<OsString>,
    pub path: OsString,
}

/// What became of a file.
pub enum Written {
    Whole(Box<Verified>),
    Same {
        size: u64,
    },
    /// A dry run would have sent it.
    Differs {
        place: Place,
        size: u64,
    },
    Failed(Failure),
}

/// Content that has passed its check, and waits for its name.
pub struct Verified {
    pub output: Output,
    pub place: Place,
    pub listed: Listed,
    pub size: u64,
    pub occupant: Occupant,
    /// Whether to copy it into the old file, which so keeps its owner and its other names.
    pub in_place: bool,
}

/// Where content is written.
pub enum Output {
    Partial(Box<Partial>),
    /// The target may be written to, but its folder takes no partial file.
    Spool(File),
    Stream(File),
}

pub struct Failure {
    pub place: Place,
    pub reason: String,
}

impl Output {
    pub fn file(&self) -> &File {
        match self {
            Self::Partial(partial) => &partial.file,
            Self::Spool(file) | Self::Stream(file) => file,
        }
    }

    pub fn remove(&self) {
        if let Self::Partial(partial) = self {
            let _ = partial.remove();
        }
    }
}

impl Failure {
    pub fn here(place: &Place, error: &io::Error) -> Self {
        Self { place: place.clone(), reason: format!("at the receiver: {error}") }
    }
}
