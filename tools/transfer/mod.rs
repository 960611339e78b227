//! Copies files, trees and streams: to a listener, through ssh, or within this host.
//!
//! A caller describes a [`Job`] or a [`Task`] and watches a [`Tally`]. Nothing here reads a command
//! line or prints. The network thread only moves buffers (`link`). Reading, hashing and writing are
//! plain blocking code on threads of their own (`sender`, `receiver`, `pipe`), which an `end` supervises.

mod chunks;
mod content;
mod copy;
mod end;
mod frame;
mod fuzz;
mod greeting;
mod inbox;
mod job;
mod link;
mod pattern;
mod pipe;
mod receiver;
mod relay;
mod retry;
mod sender;
mod session;
mod ssh;
mod stop;
mod tally;
mod tree;
mod xattr;

pub use self::copy::{Job, copy, send_to_listener};
pub use self::frame::Placement;
pub use self::fuzz::fuzz;
pub use self::inbox::Inbox;
pub use self::job::{Convention, Role, Rules, Task};
pub use self::pattern::{Filter, FilterRule};
pub use self::ssh::{Family, Host, Login, Network, NoPeer, Shell, is_user_name, serve};
pub use self::stop::Lost;
pub use self::tally::{Message, Severity, Summary, Tally, counted};
pub use self::tree::shown;
