//! How connections come about, without I/O: an [`Endpoint`] accepts them, and a [`Dialer`] asks for one.

mod admission;
mod dialer;
mod pending;

pub(crate) use admission::{Dispatch, Endpoint};
pub(crate) use dialer::Dialer;
