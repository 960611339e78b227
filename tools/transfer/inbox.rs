//! What a listener does with clients that bring files or a stream.

use std::future::pending;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use anyhow::{bail, ensure};
use vx_transport::Connection;

use super::end;
use super::greeting::check_version;
use super::job::{Role, Rules, Task};
use super::link::Link;
use super::receiver::prepare_folder;
use super::tally::Tally;
use crate::message::{Greeting, REFUSED, Service};

/// The `--dir` or `--stdout` of a listener.
pub struct Inbox {
    kind: Kind,
    rules: Rules,
}

enum Kind {
    Folder(PathBuf),
    Stdout { taken: AtomicBool, succeeded: OnceLock<bool> },
}

impl Inbox {
    /// Takes files into `path`, which is created if it is missing.
    pub fn folder(path: PathBuf, rules: Rules) -> anyhow::Result<Self> {
        prepare_folder(&path).map(|()| Self { kind: Kind::Folder(path), rules })
    }

    /// Takes one stream.
    pub fn stdout(rules: Rules) -> Self {
        Self { kind: Kind::Stdout { taken: AtomicBool::new(false), succeeded: OnceLock::new() }, rules }
    }

    /// Serves one client and closes or aborts its connection. Gives a summary for the log.
    pub async fn serve(&self, connection: Connection, greeting: Greeting) -> anyhow::Result<String> {
        let handle = connection.handle();
        let task = match self.role_for(&greeting) {
            Ok(role) => Task { role, rules: self.rules.clone() },
            Err(reason) => {
                handle.abort(REFUSED, &format!("{reason:#}"));
                handle.closed().await;
                return Err(reason.context("refused"));
            }
        };
        let tally = Arc::new(Tally::default());
        let (outcome, _) = end::run(task, Link::over_udp(connection, &tally), &tally, pending()).await;
        handle.closed().await;
        if let Kind::Stdout { succeeded, .. } = &self.kind {
            let _ = succeeded.set(outcome.is_ok());
        }
        outcome?;
        let summary = tally.summary();
        match summary.errors.first() {
            Some(first) => bail!("received {summary}; the first: {first}"),
            None => Ok(format!("received {summary}")),
        }
    }

    /// Whether the one stream of `--stdout` arrived whole; `None` until it has ended.
    pub fn stream_outcome(&self) -> Option<bool> {
        match &self.kind {
            Kind::Stdout { succeeded, .. } => succeeded.get().copied(),
            Kind::Folder(_) => None,
        }
    }

    fn role_for(&self, greeting: &Greeting) -> anyhow::Result<Role> {
        check_version(greeting)?;
        match (&self.kind, greeting.service) {
            (Kind::Folder(path), Service::Files) => {
                Ok(Role::Receive { target: path.clone(), asked: Vec::new() })
            }
            (Kind::Stdout { taken, .. }, Service::Stream) => {
                ensure!(!taken.swap(true, Ordering::Relaxed), "this listener already has its one stream");
                Ok(Role::ReceiveStream)
            }
            (Kind::Folder(_), _) => bail!("this listener takes files; a stream needs vx-recv --stdout"),
            (Kind::Stdout { .. }, _) => bail!("this listener takes a stream; files need vx-recv --dir"),
        }
    }
}
