//! A panic in a controller ends its own connection, and no other.

use std::any::Any;
use std::mem;
use std::panic::{AssertUnwindSafe, catch_unwind};

use super::Connection;
use crate::congestion::{Ack, Controller, Loss, Path};
use crate::units::Rate;
use crate::{Error, Time};

/// Stands in before a connection has its controller, and after that one has panicked.
pub(super) struct NoController;

impl Connection {
    /// Aborts the connection after a call into it has unwound. Its controller is not called again.
    pub fn on_panic(&mut self, now: Time, payload: &(dyn Any + Send)) {
        let text = payload.downcast_ref::<String>().map(String::as_str);
        let text = text.or(payload.downcast_ref::<&str>().copied()).unwrap_or("no message");
        tracing::error!(peer = %self.remote(), panic = text, "aborting a connection after a panic");
        self.drop_controller();
        let cause = Error::Panicked(text.into());
        match self.cause() {
            None => self.fail(now, cause, "a panic ended the connection"),
            Some(_) => self.lifecycle.end(cause),
        }
    }

    fn drop_controller(&mut self) {
        let controller = mem::replace(&mut self.sender.controller, Box::new(NoController));
        // Its state may be broken enough for this to panic too.
        let _ = catch_unwind(AssertUnwindSafe(|| drop(controller)));
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.drop_controller();
    }
}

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
