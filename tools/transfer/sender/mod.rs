//! The end that has the files. Three threads: one lists, one reads, and one takes the replies.
//!
//! The last never waits for the other two, so the receiver can always get rid of what it has to say.

mod delta;
mod ledger;
mod offer;
mod read;
mod requests;
mod walk;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use self::ledger::Ledger;
use self::requests::{Request, Requester, Want};
use super::chunks::{CHUNK_SIZES, parse_list};
use super::frame::{Frame, Malformed};
use super::link::{Event, Incoming};
use super::session::Session;
use super::stop::Stop;
use super::tally::Severity;
use crate::text::printable;

pub fn start(session: &Session, incoming: Incoming, sources: Vec<PathBuf>) {
    let ledger = Arc::new(Ledger::default());
    let (requester, requests) = requests::queue();
    let (for_walk, for_read) = (Arc::clone(&ledger), Arc::clone(&ledger));
    session.assist("walk", move |session| walk::run(&session, &for_walk, sources));
    session.assist("read", move |session| read::run(&session, &for_read, requests));
    session.lead("replies", move |session| take_replies(&session, &ledger, incoming, &requester));
}

fn take_replies(
    session: &Session,
    ledger: &Ledger,
    mut incoming: Incoming,
    requests: &Requester,
) -> Result<(), Stop> {
    let tally = &session.tally;
    loop {
        let Event::Frame(frame) = incoming.next()? else { continue };
        match frame {
            Frame::Want { entry, basis, length, chunk_size } => {
                if chunk_size.is_some_and(|size| !size.is_power_of_two() || !CHUNK_SIZES.contains(&size)) {
                    return Err(Malformed::Range.into());
                }
                ledger.want(entry)?;
                requests.push(Request::Want(Want { entry, basis, length, chunk_size }))?;
            }
            Frame::Held { end, digest } => requests.push(Request::Held { end, digest })?,
            Frame::Chunks { list } => requests.push(Request::Chunks(parse_list(list.0)?))?,
            Frame::Described { size, digest } => requests.push(Request::Described { size, digest })?,
            Frame::Confirmed { count } => {
                for _ in 0..count {
                    tally.confirm(ledger.confirm()?);
                }
            }
            Frame::Failed { reason } => {
                let place = ledger.fail()?;
                // No reason: its folder has failed, and that has been reported.
                if !reason.is_empty() || !tally.has_errors() {
                    tally.record(Severity::Error, place.complaint(printable(reason)));
                }
            }
            Frame::Progress { bytes } => tally.arrived.set(bytes),
            Frame::Done {} if tally.listed.load(Ordering::Acquire) && ledger.pending() == 0 => return Ok(()),
            frame => session.take_common(frame)?,
        }
    }
}
