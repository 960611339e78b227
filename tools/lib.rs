//! The code behind `vx-send`, `vx-recv` and `vx-lab`.
//!
//! This library exists for those binaries and their tests, and is not a stable interface.
//! Applications link `vx-transport`.
#![doc(hidden)]

pub mod cli;
pub mod lab;
pub mod measure;
pub mod message;
mod palette;
pub mod serve;
pub mod text;
pub mod transfer;
