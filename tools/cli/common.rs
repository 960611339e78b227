//! What tests and transfers share, under one name.

pub use crate::connect::{DEFAULT_PORT, Keys, Target, Tuning};
pub use crate::error::{Usage, explain, status_of, usage};
pub use crate::format::{Format, format_bytes, format_rate};
pub use crate::output::Output;
pub use crate::runtime::{Threads, block_on, interrupted};
pub use crate::timestamp::Timestamp;
