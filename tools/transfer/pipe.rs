//! One stream, from standard input at one end to standard output at the other.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, anyhow};
use rustix::io::{Errno, ioctl_fionread};

use super::frame::Frame;
use super::link::{CHUNK, Event, Incoming};
use super::session::Session;
use super::stop::Stop;

pub fn start_sending(session: &Session, incoming: Incoming) {
    let ended = Arc::new(AtomicBool::new(false));
    let has_ended = Arc::clone(&ended);
    session.assist("read", move |session| send(&session, &ended));
    session.lead("replies", move |session| await_done(&session, incoming, &has_ended));
}

pub fn receive(session: &Session, mut incoming: Incoming) -> Result<(), Stop> {
    // Unbuffered: `Stdout` would search every byte for newlines.
    let stdout = File::from(io::stdout().as_fd().try_clone_to_owned().context("no standard output")?);
    let mut hasher = blake3::Hasher::new();
    loop {
        match incoming.next()? {
            Event::Frame(Frame::Data(data)) => {
                hasher.update(data);
                write_all(&stdout, data, session)?;
                session.tally.sent.add(data.len() as u64);
                session.tally.arrived.add(data.len() as u64);
            }
            Event::Frame(Frame::End { digest }) if hasher.finalize() == digest => break,
            Event::Frame(Frame::End { .. }) => {
                return Err(anyhow!("the stream failed its BLAKE3 check").into());
            }
            Event::Frame(frame) => session.take_common(frame)?,
            Event::Silence => {}
        }
    }
    if stdout.metadata().is_ok_and(|metadata| metadata.is_file()) {
        stdout.sync_data().context("cannot write to standard output")?;
    }
    session.tally.confirm_stream();
    Ok(())
}

fn send(session: &Session, ended: &AtomicBool) -> Result<(), Stop> {
    let stdin = io::stdin();
    let (mut out, mut hasher) = (session.outgoing(), blake3::Hasher::new());
    loop {
        if !ioctl_fionread(&stdin).is_ok_and(|waiting| waiting > 0) {
            // The next read may block, and what came before must not wait for it.
            out.flush()?;
        }
        let room = out.room(CHUNK)?;
        let length = match rustix::io::read(&stdin, &mut *room) {
            Ok(0) => break,
            Ok(length) => length,
            Err(Errno::INTR | Errno::AGAIN) => {
                session.pause()?;
                continue;
            }
            Err(error) => {
                return Err(anyhow!("cannot read standard input: {}", io::Error::from(error)).into());
            }
        };
        hasher.update(&room[..length]);
        session.tally.sent.add(length as u64);
        out.send_data(length)?;
    }
    ended.store(true, Ordering::Release);
    out.send(Frame::End { digest: hasher.finalize().into() })?;
    out.flush()
}

fn await_done(session: &Session, mut incoming: Incoming, ended: &AtomicBool) -> Result<(), Stop> {
    loop {
        match incoming.next()? {
            Event::Frame(Frame::Progress { bytes }) => session.tally.arrived.set(bytes),
            Event::Frame(Frame::Done {}) if ended.load(Ordering::Acquire) => break,
            Event::Frame(frame) => session.take_common(frame)?,
            Event::Silence => {}
        }
    }
    session.tally.confirm_stream();
    Ok(())
}

/// Also where another program has left the pipe non-blocking.
fn write_all(stdout: &File, mut data: &[u8], session: &Session) -> Result<(), Stop> {
    while !data.is_empty() {
        match rustix::io::write(stdout, data) {
            Ok(0) | Err(Errno::INTR | Errno::AGAIN) => session.pause()?,
            Ok(length) => data = &data[length..],
            Err(error) => {
                return Err(anyhow!("cannot write to standard output: {}", io::Error::from(error)).into());
            }
        }
    }
    Ok(())
}
