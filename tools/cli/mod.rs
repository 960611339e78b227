//! The command lines of `vx-send` and `vx-recv`.

pub mod common;
pub mod recv;
pub mod send;

mod iperf3;
mod logging;
mod manual;
mod test;
