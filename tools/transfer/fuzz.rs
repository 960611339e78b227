//! Feeds arbitrary bytes to both ends of a copy.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::sleep;
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::mpsc;

use super::end::start;
use super::job::{Convention, Role, Rules, Task};
use super::link::Incoming;
use super::session::{Panicked, Session};
use super::tally::Tally;

/// Enough to be described in chunks.
const OLD_SIZE: usize = 40 << 10;
/// How long an end gets to act on the bytes before they end.
const LINGER: Duration = Duration::from_millis(1);

/// Gives a peer's `bytes` to receivers that write in `dir`, and to senders of a file there named `old`.
///
/// It must return, without a panic, having touched nothing outside `dir`.
pub fn fuzz(bytes: &[u8], dir: &Path) -> anyhow::Result<()> {
    let (old, mut content) = (dir.join("old"), vec![0; OLD_SIZE]);
    blake3::Hasher::new().finalize_xof().fill(&mut content);
    let send = Role::Send { sources: vec![old.clone(), dir.into()] };
    let receive = Role::Receive { target: dir.into(), asked: Vec::new() };
    let archive = Rules { convention: Convention::Archive, delete: true, itemize: true, ..Rules::default() };
    for (role, rules) in [(receive.clone(), archive.clone()), (receive, Rules::default()), (send, archive)] {
        std::fs::create_dir_all(dir)?;
        // The bytes may have made a link or a folder of it.
        let _ = std::fs::remove_file(&old);
        let _ = std::fs::File::create_new(&old).and_then(|_| std::fs::write(&old, &content));
        converse(bytes, Task { role, rules });
    }
    Ok(())
}

fn converse(bytes: &[u8], task: Task) {
    let ((arrivals, arrived), (sink, mut departures)) = (mpsc::channel(1), mpsc::channel(64));
    let (tally, sends) = (Arc::<Tally>::default(), task.role.sends());
    let (session, mut supervisor) = Session::new(&task, sink, Arc::clone(&tally));
    start(task.role, session, Incoming::new(arrived, Arc::clone(&tally)));
    // A request is out of turn until there is something on offer.
    let is_ready = || !sends || tally.listed.load(Ordering::Acquire);
    while !is_ready() && departures.blocking_recv().is_some() {}
    let _ = arrivals.blocking_send(Ok(vec![Bytes::copy_from_slice(bytes)]));
    sleep(LINGER);
    drop(arrivals);
    while departures.blocking_recv().is_some() {}
    while let Some(verdict) = supervisor.verdicts.blocking_recv() {
        assert!(!verdict.is_err_and(|error| error.is::<Panicked>()));
    }
}
