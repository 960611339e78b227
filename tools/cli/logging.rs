//! Shows the library's `tracing` events on standard error when `RUST_LOG` asks for them.

use std::io;

use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::output::Output;

/// Call once, at the start of a program.
pub fn start() {
    let Some(filter) = std::env::var("RUST_LOG").ok().filter(|filter| !filter.is_empty()) else { return };
    match filter.parse::<Targets>() {
        Ok(targets) => {
            let events = tracing_subscriber::fmt::layer().with_writer(io::stderr).log_internal_errors(false);
            let _ = tracing_subscriber::registry().with(events).with(targets).try_init();
        }
        Err(error) => Output::default()
            .warn(format_args!("ignoring RUST_LOG: {error}; try RUST_LOG=vx_transport=debug")),
    }
}
