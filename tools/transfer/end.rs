//! One end of one copy: starts the threads for its task, and sees them and the link to their end.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use anyhow::anyhow;
use rustix::process::Signal;
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::{sleep, timeout};

use super::frame::Frame;
use super::job::{Role, Task};
use super::link::{self, Carrier, Incoming, Link, Sink};
use super::session::{GRACE, Session};
use super::tally::{Summary, Tally};
use super::{pipe, receiver, sender};

/// As often as a progress bar is drawn.
const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);

/// Does `task`, unless `stop` gives a reason not to go on. On failure, tells the peer why.
///
/// Files that failed are in `tally`, and do not make this an error. What was sent last may still
/// be on its way, so the carrier is given back.
pub async fn run(
    task: Task,
    link: Link,
    tally: &Arc<Tally>,
    stop: impl Future<Output = anyhow::Error>,
) -> (anyhow::Result<()>, Carrier) {
    // Caught, a file size limit fails one write instead of ending the process.
    let _ = signal(SignalKind::from_raw(Signal::XFSZ.as_raw()));
    let Link { incoming, sink, mut carrier } = link;
    let (receives, is_stream, is_relayed) = (!task.role.sends(), task.role.is_stream(), task.rules.relayed);
    let (session, mut supervisor) = Session::new(&task, sink.clone(), Arc::clone(tally));
    let _ = sink.send(link::alone(session.hello())).await;
    start(task.role, session, incoming);

    let outcome = tokio::select! {
        biased;
        verdict = supervisor.verdicts.recv() => verdict.unwrap_or_else(|| Err(anyhow!("the copy stopped"))),
        error = stop => Err(error),
        error = carrier.broken() => Err(error),
        never = report_progress(tally, &sink), if receives => match never {},
    };
    supervisor.halt();
    match &outcome {
        Ok(()) => {
            let last = [is_relayed.then(|| totals(&tally.summary())), Some(Frame::Done {})];
            for frame in last.into_iter().flatten().filter(|_| receives) {
                let _ = sink.send(link::alone(frame)).await;
            }
            carrier.finish().await;
        }
        Err(error) => {
            carrier.abort(error).await;
            // Files that had arrived whole still get their names, and empty folders are removed.
            let ended = async { while supervisor.verdicts.recv().await.is_some() {} };
            let _ = timeout(if receives && !is_stream { 2 * GRACE } else { Duration::ZERO }, ended).await;
        }
    }
    (outcome, carrier)
}

/// Starts the threads for `role`.
pub fn start(role: Role, session: Session, mut incoming: Incoming) {
    if !role.is_stream() {
        incoming.expect_prompt_start();
    }
    match role {
        Role::Send { sources } => sender::start(&session, incoming, sources),
        Role::Receive { target, asked } => receiver::start(&session, incoming, target, asked),
        Role::SendStream => pipe::start_sending(&session, incoming),
        Role::ReceiveStream => session.lead("write", |session| pipe::receive(&session, incoming)),
    }
}

fn totals(summary: &Summary) -> Frame<'static> {
    let &Summary { files, files_skipped: skipped, folders, links, bytes, bytes_sent: sent, .. } = summary;
    Frame::Totals { files, skipped, folders, links, bytes: bytes.min(i64::MAX as u64), sent }
}

async fn report_progress(tally: &Tally, sink: &Sink) -> Infallible {
    let mut reported = 0;
    loop {
        sleep(PROGRESS_INTERVAL).await;
        let bytes = tally.arrived.get();
        if bytes != reported && sink.try_send(link::alone(Frame::Progress { bytes })).is_ok() {
            reported = bytes;
        }
    }
}
