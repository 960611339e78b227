//! Runs controllers over seeded random paths in virtual time, and prints how each one's results
//! are distributed and where it does worst.
//!
//!     cargo bench --bench sweep [-- --paths N --first SEED --rough CONTROLLER...]

mod paths;

use std::sync::Mutex;
use std::thread;

use clap::Parser;
use paths::{Outcome, RandomPath};
use vx_transport::congestion::ControllerSpec;

const WORST_CASES: usize = 3;

#[derive(Parser)]
struct Args {
    /// By default every built-in one.
    controllers: Vec<ControllerSpec>,
    #[arg(long, default_value_t = 300, value_parser = clap::value_parser!(u64).range(1..100_000))]
    paths: u64,
    /// The seed of the first path.
    #[arg(long, default_value_t = 0)]
    first: u32,
    /// Add wandering rates, batches, stalling hosts and more flows.
    #[arg(long)]
    rough: bool,
    /// Cargo passes this.
    #[arg(long, hide = true)]
    bench: bool,
}

fn main() {
    let mut args = Args::parse();
    if args.controllers.is_empty() {
        args.controllers =
            ControllerSpec::names().map(|name| name.parse().expect("a built-in name")).collect();
    }
    let path = if args.rough { RandomPath::rough } else { RandomPath::new };
    let paths: Vec<_> = (0..args.paths).map(|index| path(u64::from(args.first) + index)).collect();
    println!(
        "| Controller | Paths at 90% | Use: least | 5th percentile | median | Queue: median | 95th percentile | Most dropped |"
    );
    println!("|---|---|---|---|---|---|---|---|");
    let mut worst_cases = Vec::new();
    for controller in &args.controllers {
        let mut results = run(controller, &paths);
        println!("{}", summary(controller, &results));
        results.sort_by(|a, b| a.1.used.total_cmp(&b.1.used));
        worst_cases.extend(results.iter().take(WORST_CASES).map(|(path, outcome)| {
            format!("{controller:17} {:5.1}% on {}", 100.0 * outcome.used, path.link)
        }));
    }
    println!("\n{}", worst_cases.join("\n"));
}

fn run<'a>(controller: &ControllerSpec, paths: &'a [RandomPath]) -> Vec<(&'a RandomPath, Outcome)> {
    let waiting = Mutex::new(paths.iter());
    let work = || {
        let next = || waiting.lock().expect("no worker panics").next();
        std::iter::from_fn(next).map(|path| (path, path.run(controller))).collect::<Vec<_>>()
    };
    thread::scope(|scope| {
        let workers: Vec<_> =
            (0..thread::available_parallelism().map_or(1, usize::from)).map(|_| scope.spawn(work)).collect();
        workers.into_iter().flat_map(|worker| worker.join().expect("no worker panics")).collect()
    })
}

fn summary(controller: &ControllerSpec, results: &[(&RandomPath, Outcome)]) -> String {
    let at = |share: f64, figure: fn(&Outcome) -> f64| {
        let mut figures: Vec<_> = results.iter().map(|(_, outcome)| figure(outcome)).collect();
        figures.sort_by(f64::total_cmp);
        figures[((figures.len() - 1) as f64 * share).round() as usize]
    };
    let filled = results.iter().filter(|(_, outcome)| outcome.used >= 0.9).count();
    let [least, low, median] = [0.0, 0.05, 0.5].map(|share| at(share, |outcome| 100.0 * outcome.used));
    let [queue, long_queue] =
        [0.5, 0.95].map(|share| at(share, |outcome| 1e3 * outcome.queue_p95.as_secs_f64()));
    let dropped = at(1.0, |outcome| 100.0 * outcome.dropped);
    format!(
        "| `{controller}` | {filled} of {} | {least:.1}% | {low:.1}% | {median:.1}% | {queue:.1} ms | {long_queue:.1} ms | {dropped:.1}% |",
        results.len()
    )
}
