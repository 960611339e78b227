//! What Linux offers beyond `quinn-udp`.

mod messages;
mod options;
mod timer;

pub use messages::{FILLS_ALL_SLOTS, receive, send};
pub use options::{bind_device, report_closed_ports, share_port, steer_by_lane, tune};
pub use timer::PreciseTimer;
