//! The stand-in for a controller that has not been made yet, or that has panicked.

use crate::congestion::{Ack, Controller, Loss, Path};
use crate::units::Rate;

pub(super) struct NoController;

impl Controller for NoController {
    fn on_new_path(&mut self, _: &Path) {}
    fn on_ack(&mut self, _: &Ack) {}
    fn on_loss(&mut self, _: &Loss) {}

    fn window(&self) -> u64 {
        0
    }

    fn pacing_rate(&self) -> Rate {
        Rate::ZERO
    }
}
