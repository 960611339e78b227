//! Reaching a listener: its address, the key, and the settings of the connection.

mod host;
mod key;
mod target;
mod tuning;

pub use self::key::Keys;
pub use self::target::{DEFAULT_PORT, Target};
pub use self::tuning::{Tuning, parse_byte};
