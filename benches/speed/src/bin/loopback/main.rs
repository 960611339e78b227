//! vx beside quinn, the kernel's TCP and the ceiling, on loopback with packets of 1500 bytes.
//!
//! Arguments name the sections to run; by default all. The status is 1 if a goal is missed.

mod ceiling;
mod trials;

use std::io::{self, Write};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, bail};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use vx_speed::{Transport, median};
use vx_transport::units::Rate;

use self::Goal::{AtLeast, AtMost, Unset};
use self::trials::SPAN;

/// Contenders take turns so many times, and the median of each round's ratio counts. A machine
/// whose speed drifts then affects all of them alike.
const ROUNDS: usize = 5;
const CROWD: usize = 1000;

type Section = fn() -> anyhow::Result<Vec<Figure>>;

const SECTIONS: [(&str, Section); 6] =
    [("bulk", bulk), ("echo", echo), ("paced", paced), ("idle", idle), ("crowd", crowd), ("window", window)];

struct Figure(&'static str, f64, Goal);

#[derive(Clone, Copy)]
enum Goal {
    Unset,
    AtLeast(f64),
    AtMost(f64),
}

fn main() -> anyhow::Result<ExitCode> {
    let (chosen, names): (Vec<_>, _) = (std::env::args().skip(1).collect(), SECTIONS.map(|(name, _)| name));
    if let Some(unknown) = chosen.iter().find(|name| !names.contains(&name.as_str())) {
        bail!("there is no section {unknown:?}: choose from {}", names.join(", "));
    }
    let mut status = ExitCode::SUCCESS;
    for (name, section) in SECTIONS {
        if !chosen.is_empty() && !chosen.iter().any(|chosen| chosen == name) {
            continue;
        }
        for Figure(label, value, goal) in section().context(name)? {
            let (goal, is_met) = match goal {
                Unset => (String::new(), true),
                AtLeast(least) => (format!("  at least {least}"), value >= least),
                AtMost(most) => (format!("  at most {most}"), value <= most),
            };
            let verdict = if is_met { "" } else { ": MISSED" };
            writeln!(io::stdout(), "{name:8}{label:46}{value:8.2}{goal}{verdict}")?;
            status = if is_met { status } else { ExitCode::FAILURE };
        }
    }
    Ok(status)
}

fn bulk() -> anyhow::Result<Vec<Figure>> {
    let (vx, quinn) = (Transport::vx(), Transport::quinn()?);
    let rounds = rounds(ROUNDS, || {
        Ok([one_flow(&quinn)?, one_flow(&vx)?, ceiling::rate(SPAN)?, one_flow(&Transport::Tcp)?])
    })?;
    Ok(vec![
        Figure("vx, Gbit/s", rounds.median(|[_, vx, ..]| vx / 1e9), Unset),
        Figure("vx / quinn", rounds.median(|[quinn, vx, ..]| vx / quinn), AtLeast(2.0)),
        Figure("vx / ceiling", rounds.median(|[_, vx, ceiling, _]| vx / ceiling), AtLeast(0.6)),
        Figure("vx / TCP without encryption", rounds.median(|[_, vx, _, tcp]| vx / tcp), Unset),
    ])
}

fn echo() -> anyhow::Result<Vec<Figure>> {
    let (vx, quinn) = (Transport::vx(), Transport::quinn()?);
    let rounds =
        rounds(ROUNDS, || Ok([trials::echo(&quinn)?, trials::echo(&vx)?, trials::echo(&Transport::Tcp)?]))?;
    Ok(vec![
        Figure("vx, round trip of 64 bytes, µs", rounds.median(|[_, vx, _]| vx * 1e6), Unset),
        Figure("vx / quinn", rounds.median(|[quinn, vx, _]| vx / quinn), AtMost(1.5)),
        Figure("vx / TCP without encryption", rounds.median(|[_, vx, tcp]| vx / tcp), Unset),
    ])
}

fn paced() -> anyhow::Result<Vec<Figure>> {
    let rounds = rounds(ROUNDS, || trials::paced(Rate::from_bits_per_second(100e6)))?;
    Ok(vec![
        Figure("sender at 100 Mbit/s, % of a core", rounds.median(|[cpu, _]| cpu * 100.0), AtMost(10.0)),
        Figure("receiver at 100 Mbit/s, % of a core", rounds.median(|[_, cpu]| cpu * 100.0), AtMost(10.0)),
    ])
}

fn idle() -> anyhow::Result<Vec<Figure>> {
    let [client, listener] = trials::idle()?;
    Ok(vec![Figure("busier end, % of a core", client.max(listener) * 100.0, AtMost(0.05))])
}

fn crowd() -> anyhow::Result<Vec<Figure>> {
    // Each client takes two descriptors.
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, most, most)?;
    let vx = Transport::vx();
    let rounds = rounds(ROUNDS, || {
        let (before, rates) = (one_flow(&vx)?, trials::bulk(&vx, CROWD, 2 * SPAN, 2 * SPAN)?);
        let one = before.midpoint(one_flow(&vx)?);
        let total: f64 = rates.iter().sum();
        let slowest = rates.iter().copied().fold(f64::INFINITY, f64::min);
        let fairness = total * total / (CROWD as f64 * rates.iter().map(|rate| rate * rate).sum::<f64>());
        Ok([total / one, slowest * CROWD as f64 / total, fairness])
    })?;
    Ok(vec![
        Figure("1,000 flows together / one flow", rounds.median(|[total, ..]| total), AtLeast(0.7)),
        Figure("the slowest of them / their mean", rounds.median(|[_, slowest, _]| slowest), AtLeast(0.1)),
        Figure("Jain's index of fairness", rounds.median(|[.., fairness]| fairness), Unset),
    ])
}

fn window() -> anyhow::Result<Vec<Figure>> {
    let seconds = Duration::from_secs;
    let small = || trials::simulated("rate=100M,rtt=10ms", seconds(3), seconds(30));
    let rounds = rounds(ROUNDS, || {
        let (before, _) = small()?;
        let (large, used) = trials::simulated("rate=10G,rtt=100ms,loss=1%", seconds(3), seconds(1))?;
        Ok([before.midpoint(small()?.0), large, used])
    })?;
    Ok(vec![
        Figure(
            "simulated 100M/10ms, CPU µs for each packet",
            rounds.median(|[small, ..]| small * 1e6),
            Unset,
        ),
        Figure("10G/100ms/1% loss / that", rounds.median(|[small, large, _]| large / small), AtMost(1.5)),
        Figure("use of the 10G link", rounds.median(|[.., used]| used), Unset),
    ])
}

fn one_flow(transport: &Transport) -> anyhow::Result<f64> {
    Ok(trials::bulk(transport, 1, SPAN / 5, SPAN)?[0])
}

struct Rounds<const N: usize>(Vec<[f64; N]>);

fn rounds<const N: usize>(
    count: usize,
    round: impl Fn() -> anyhow::Result<[f64; N]>,
) -> anyhow::Result<Rounds<N>> {
    (0..count).map(|_| round()).collect::<Result<_, _>>().map(Rounds)
}

impl<const N: usize> Rounds<N> {
    fn median(&self, figure: impl Fn([f64; N]) -> f64) -> f64 {
        median(self.0.iter().copied().map(figure))
    }
}
