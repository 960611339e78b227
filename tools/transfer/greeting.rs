//! The message before the frames of a copy.

use anyhow::ensure;
use serde::{Deserialize, Serialize};

use super::frame::VERSION;
use super::job::Task;
use super::link::Sink;
use crate::message::{self, Greeting, Service};

#[derive(Serialize, Deserialize)]
pub struct CopyGreeting {
    #[serde(flatten)]
    pub greeting: Greeting,
    /// For a remote end that was started without paths.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub task: Option<Task>,
}

pub async fn greet(sink: &Sink, service: Service, task: Option<Task>) -> anyhow::Result<()> {
    let mut bytes = Vec::new();
    message::write(&mut bytes, &CopyGreeting { greeting: Greeting { service, version: VERSION }, task })
        .await?;
    // A failure shows on the reading side.
    let _ = sink.send(bytes.into()).await;
    Ok(())
}

pub fn check_version(greeting: &Greeting) -> anyhow::Result<()> {
    let theirs = greeting.version;
    ensure!(theirs == VERSION, "it copies with version {VERSION}, not {theirs}: upgrade the older end");
    Ok(())
}
