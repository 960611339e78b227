//! The command line of `vx-lab`.

mod model;
mod relay;
mod reproduce;
mod simulate;

use std::fmt::Display;
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::{Parser, Subcommand};
use serde::Serialize;

use crate::output::Output;

/// See a congestion controller at work: in virtual time, on an emulated link, or in a model
#[derive(Parser)]
#[command(name = "vx-lab", version, after_help = EXAMPLES, max_term_width = 100)]
struct Cli {
    #[command(subcommand)]
    command: Command,

    /// Print one JSON document, also on failure
    #[arg(short = 'J', long, global = true, display_order = 100)]
    json: bool,
}

#[derive(Subcommand)]
enum Command {
    Sim(simulate::Sim),
    Run(simulate::Run),
    Relay(relay::Args),
    /// Work out what the papers' formulas expect
    #[command(subcommand, after_help = model::EXAMPLES)]
    Model(model::Model),
    Reproduce(reproduce::Args),
}

const EXAMPLES: &str = "\
Examples:
  vx-lab sim --link rate=100M,rtt=40ms --flows 3 -C fast --stagger 5 -t 20 --plot fast.svg
  vx-lab run scenarios/tour.toml --csv tour.csv
  vx-lab relay --listen 127.0.0.1:6000 --to 127.0.0.1:5301 --link rate=20M,rtt=80ms,loss=1%
  vx-lab model vegas --loss 0.001 --rtt 100ms --base-rtt 80ms
  vx-lab reproduce latecomers";

const LINK_HELP: &str = "\
LINK is a list such as rate=100M,rtt=40ms,buffer=200ms,loss=1%,8s:rate=25M:
  rate, trace=FILE      capacity, fixed or recorded in mahimahi's format
  rtt, delay            propagation, there and back or one way
  buffer                200ms, 1000p, 64KB or 2bdp; by default one rtt, at least 100ms
  loss, loss_burst      random loss forward, and the mean packets lost in a row
  jitter, ack_batch     delay that varies; returning packets that arrive together
  reorder, duplicate, corrupt, mtu, down
  police, cross         the rate of a policer, and of Poisson cross traffic
  mark=5ms, rem=95%     ECN marks above a wait, or from a virtual queue
The prefix fwd_ or up_ picks one direction, and one such as 8s: a time.";

/// Standard output, as text or as JSON.
struct Printer {
    output: Output,
    has_printed: bool,
}

pub fn main() -> ExitCode {
    crate::cli::logging::start();
    let Cli { command, json } = Cli::parse();
    let mut printer = Printer { output: Output::default(), has_printed: false };
    printer.output.json = json;
    let outcome = match command {
        Command::Sim(args) => args.run(&mut printer),
        Command::Run(args) => args.run(&mut printer),
        Command::Relay(args) => args.run(&mut printer),
        Command::Model(model) => model.run(&mut printer),
        Command::Reproduce(args) => args.run(&mut printer),
    };
    if let Some(error) = outcome.as_ref().err().filter(|_| !printer.has_printed) {
        let _ = printer.json(&serde_json::json!({ "error": format!("{error:#}") }));
    }
    printer.output.conclude(outcome)
}

impl Printer {
    /// Prints only without `-J`.
    fn text(&self, text: impl Display) -> Result<()> {
        if self.output.json { Ok(()) } else { self.output.print(text).context("cannot print") }
    }

    /// Prints only with `-J`.
    fn json(&mut self, document: &impl Serialize) -> Result<()> {
        self.has_printed = true;
        if self.output.json { self.output.print_json(document).context("cannot print") } else { Ok(()) }
    }
}
