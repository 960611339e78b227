//! The code behind `vx-send`, `vx-recv`, `vx-cp` and `vx-lab`.
//!
//! This library exists for those binaries and their tests, and is not a stable interface.
//! Applications link `vx-transport`.
#![doc(hidden)]

pub mod cli;
pub mod connect;
mod encoding;
pub mod error;
pub mod format;
pub mod lab;
pub mod measure;
pub mod message;
pub mod output;
mod palette;
pub mod runtime;
pub mod serve;
mod spool;
mod table;
pub mod text;
#[cfg(target_os = "linux")]
mod time_slice;
pub mod timestamp;
pub mod transfer;
