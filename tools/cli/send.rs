//! The command line of `vx-send`.

use std::process::ExitCode;
use std::time::Duration;

use super::copy::{self, SendArgs};
use super::iperf3::{self, Iperf3Flags};
use super::manual::{self, Manual};
use super::test::TestArgs;
use crate::connect::{Target, Tuning};
use crate::error::usage;
use crate::output::Output;

const USAGE: &str = "vx-send [OPTIONS] -c HOST
       vx-send [OPTIONS] --loopback LINK
       vx-send [OPTIONS] -c HOST PATH... | -
       vx-send [OPTIONS] PATH... [USER@]HOST:DIR";

const APPENDIX: &str = "\
Examples:
  vx-send --loopback rate=100M,rtt=40ms   try it, with no second host
  vx-send -c far -t 30 -P 4               test for 30 s on four streams
  vx-send -c far -R -b 50M                have far send, at 50 Mbit/s
  vx-send -c far -C fast -C cubic --report path.html
                                          compare controllers, with charts
  vx-send photos far:backup               copy a folder through ssh
  tar c . | vx-send -c far -              stream to vx-recv --stdout

Environment:
  VX_KEY     the listener's key, which vx-recv --new-key makes
  RUST_LOG   the transport's events to show, as in debug

Exit status:
  0 when the other end confirmed everything, 2 for a usage error, otherwise 1";

/// Tests throughput and delay, or sends files, over encrypted UDP
#[derive(clap::Parser)]
#[command(name = "vx-send", version, override_usage = USAGE, after_help = APPENDIX, max_term_width = 110)]
#[command(arg_required_else_help = true, args_override_self = true, disable_version_flag = true)]
struct VxSend {
    #[command(flatten)]
    target: Target,
    #[command(flatten)]
    test: TestArgs,
    #[command(flatten)]
    copy: SendArgs,
    #[command(flatten)]
    tuning: Tuning,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    manual: Manual,
    #[command(flatten)]
    iperf3: Iperf3Flags<iperf3::Client>,
}

pub fn main() -> ExitCode {
    let args: VxSend = match manual::parse_iperf3_style() {
        Ok(args) => args,
        Err(status) => return status,
    };
    if let Some(printed) = args.manual.print::<VxSend>() {
        return args.output.conclude(printed);
    }
    let VxSend { target, test, copy, tuning, output, iperf3, .. } = args;
    if let Err(error) = output.open().and_then(|()| iperf3.answer(&output)) {
        return manual::refuse(&output, error);
    }
    if !copy.is_transfer() {
        let status = output.conclude(test.run(&target, &tuning, &output));
        let _ = output.flush(Duration::MAX);
        return status;
    }
    if target.keys.open {
        return manual::refuse(&output, usage("--open is for tests only: files need a key"));
    }
    match tuning.check_for_copy() {
        Ok(()) => copy::send(copy, &target, &tuning, &output),
        Err(error) => manual::refuse(&output, error),
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_flags_are_consistent() {
        <super::VxSend as clap::CommandFactory>::command().debug_assert();
    }
}
