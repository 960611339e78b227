//! ECN on sound and on faulty paths.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::rogues::{is_data, numbers, round};
use crate::congestion::{Ack, Controller, Loss, Path};
use crate::datagram::Ecn::{self, Capable, CongestionExperienced, NotCapable};
use crate::fuzz::rogue::Rogue;
use crate::units::Rate;
use crate::{Auth, Config};

/// Keeps twenty packets in flight, and counts the marks that it hears of.
struct MarkCounter(Arc<AtomicU64>);

impl Controller for MarkCounter {
    fn on_new_path(&mut self, _: &Path) {}
    fn on_loss(&mut self, _: &Loss) {}

    fn on_ack(&mut self, ack: &Ack) {
        self.0.fetch_add(ack.marked_packets, Relaxed);
    }

    fn window(&self) -> u64 {
        24_000
    }

    fn pacing_rate(&self) -> Rate {
        Rate::from_bits_per_second(30e6)
    }
}

/// A sender, and a receiver that reports truly what a path has done to each packet.
struct Scene {
    peer: Rogue,
    marks_heard: Arc<AtomicU64>,
    /// The receiver's counts of unmarked and of marked packets.
    counts: (u64, u64),
}

/// What happened to stream packets in some rounds.
#[derive(Debug, Default)]
struct Seen {
    capable: u64,
    not_capable: u64,
    marks_heard: u64,
}

/// What arrives of a packet with a number and a codepoint.
type Treatment = fn(u64, Ecn) -> Option<Ecn>;

const SOUND: Treatment = |_, ecn| Some(ecn);
const FAULTS: [(&str, Treatment); 4] = [
    ("marks everything", |_, _| Some(CongestionExperienced)),
    ("marks what it may", |_, ecn| Some(if ecn == Capable { CongestionExperienced } else { ecn })),
    ("clears the field", |_, _| Some(NotCapable)),
    ("drops capable packets", |_, ecn| (ecn == NotCapable).then_some(ecn)),
];

impl Scene {
    fn new(ecn: bool) -> Self {
        let marks_heard = Arc::new(AtomicU64::new(0));
        let marks = marks_heard.clone();
        let config = Config::new(Auth::open()).ecn(ecn).max_packet_size(0);
        let config = config.controller(move || Box::new(MarkCounter(marks.clone())));
        Self { peer: Rogue::connect(&config, |claims| claims.credit = u64::MAX), marks_heard, counts: (0, 0) }
    }

    /// A round is 10 ms.
    fn run(&mut self, rounds: u32, path: Treatment) -> Seen {
        let mut seen = Seen::default();
        for _ in 0..rounds {
            let mut heard = round(&mut self.peer);
            heard.retain(|packet| {
                seen.capable += u64::from(packet.ecn == Capable);
                seen.not_capable += u64::from(packet.ecn == NotCapable && is_data(packet));
                let arrived = path(packet.header.number, packet.ecn);
                self.counts.0 += u64::from(arrived == Some(Capable));
                self.counts.1 += u64::from(arrived == Some(CongestionExperienced));
                arrived.is_some()
            });
            self.peer.acknowledge(&numbers(&heard), |ack| (ack.capable, ack.marked) = self.counts);
        }
        Seen { marks_heard: self.marks_heard.swap(0, Relaxed), ..seen }
    }

    fn is_validated(&self) -> bool {
        self.peer.victim.stats(self.peer.now).ecn
    }
}

#[test]
fn on_a_sound_path_the_controller_hears_every_mark() {
    let mut scene = Scene::new(true);
    let seen = scene.run(300, |number, ecn| {
        Some(if ecn == Capable && number % 4 != 0 { CongestionExperienced } else { ecn })
    });
    assert!(scene.is_validated() && seen.not_capable <= 10, "{seen:?}");
    assert_eq!(seen.marks_heard, scene.counts.1);
}

#[test]
fn a_spell_of_congestion_that_marks_everything_is_believed() {
    let mut scene = Scene::new(true);
    scene.run(10, SOUND);
    for _ in 0..5 {
        let seen = scene.run(50, FAULTS[1].1);
        assert_eq!((seen.marks_heard, seen.not_capable), (seen.capable, 0));
        scene.run(1, SOUND);
    }
}

#[test]
fn a_faulty_path_fails_its_test_unheard_and_is_tried_again_later() {
    for (name, fault) in FAULTS {
        let mut scene = Scene::new(true);
        let seen = scene.run(200, fault);
        assert!(seen.capable == 10 && seen.marks_heard == 0 && seen.not_capable > 3000, "{name}: {seen:?}");
        assert_eq!(scene.run(2700, SOUND).capable, 0, "{name}");
        scene.run(200, SOUND);
        assert!(scene.is_validated(), "{name}");
    }
}

#[test]
fn a_path_that_goes_bad_loses_ecn_and_keeps_its_data() {
    for (name, fault) in FAULTS {
        let mut scene = Scene::new(true);
        scene.run(10, SOUND);
        assert!(scene.is_validated());
        scene.run(120, fault);
        let seen = scene.run(100, fault);
        assert!(seen.capable == 0 && seen.marks_heard == 0 && seen.not_capable > 1500, "{name}: {seen:?}");
    }
}

#[test]
fn switched_off_it_is_neither_sent_nor_heard() {
    let seen =
        Scene::new(false).run(20, |number, _| Some([Capable, CongestionExperienced][number as usize % 2]));
    assert!(seen.capable == 0 && seen.marks_heard == 0 && seen.not_capable > 300, "{seen:?}");
}
