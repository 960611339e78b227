//! The end that takes the files. Three threads, each fed by the one before:
//!
//! - `write` reads the sender's frames, passes the listing on, and writes content to partial files;
//! - `inspect` holds each entry against what is here, and asks for what is missing;
//! - `commit` makes finished files durable, names them, and settles every entry in order.

mod admission;
mod basis;
mod check;
mod commit;
mod delete;
mod destination;
mod durable;
mod file;
mod inspect;
mod install;
mod listing;
mod metadata;
mod names;
mod node;
mod partial;
mod shared;
mod steps;
mod write;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::mpsc::{channel, sync_channel};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use self::admission::Admission;
use self::destination::Destination;
pub use self::destination::prepare_folder;
use self::shared::Shared;
use super::frame::{Frame, Shape};
use super::link::{Event, Incoming};
use super::session::Session;
use super::stop::Stop;

/// The most files that share one sync.
const MAX_BATCH: u64 = 256;

pub fn start(session: &Session, mut incoming: Incoming, target: PathBuf, asked: Vec<PathBuf>) {
    session.assist("write", move |session| {
        let shape = await_shape(&session, &mut incoming)?;
        let destination = Destination::open(&target, shape, &session.rules)?;
        session.place(destination.placement);
        let admission = Admission::new(&asked, shape, &destination, &session.rules);
        let shared = Arc::new(Shared::new(destination, &session.rules)?);

        let (for_inspect, for_commit, batch) = (Arc::clone(&shared), Arc::clone(&shared), batch_size());
        // The window bounds the first three. Results hold descriptors, so they have a bound of their own.
        let ((offers, offered), (plans, planned), (steps, to_settle)) = (channel(), channel(), channel());
        let (results, written) = sync_channel(batch);
        session.assist("inspect", move |session| {
            inspect::run(&session, &for_inspect, admission, &offered, plans, steps)
        });
        session.lead("commit", move |session| commit::run(&session, &for_commit, batch, to_settle, written));
        write::run(&session, &shared, incoming, offers, planned, results)
    });
}

/// A sender without a revision does not tell, and begins with its listing.
fn await_shape(session: &Session, incoming: &mut Incoming) -> Result<Shape, Stop> {
    loop {
        match incoming.next()? {
            Event::Frame(Frame::Sources { shape }) => return Ok(shape),
            Event::Frame(frame @ (Frame::Hello { .. } | Frame::Optional)) => session.take_common(frame)?,
            Event::Frame(_) => break,
            Event::Silence => {}
        }
    }
    incoming.unread();
    Ok(Shape::Several)
}

/// A file stays open until it has its name. A batch, the next one and their folders take up to
/// five descriptors a file, which must leave room for a listener's other clients.
fn batch_size() -> usize {
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    (getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX) / 32).clamp(2, MAX_BATCH) as usize
}
