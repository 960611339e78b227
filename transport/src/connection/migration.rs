//! Follows a peer to a new address, once it has shown that it can be reached there.
//!
//! Until then the address gets nothing but a challenge or a response for a packet that came from
//! it, which keeps within three times the bytes received.

use std::time::Duration;

use crate::Time;
use crate::crypto::Entropy;
use crate::datagram::Route;
use crate::wire::Frame;

/// A proof that takes longer has met loss or a pause, and says nothing about the round trip.
const MAX_RTT_GUESS: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(super) struct Migration {
    route: Route,
    candidate: Option<Candidate>,
    challenge_is_due: bool,
    response: Option<(Route, Token)>,
    entropy: Entropy,
}

type Token = [u8; 8];

#[derive(Debug)]
struct Candidate {
    route: Route,
    token: Token,
    first_asked: Time,
    ask_again: Time,
}

impl Migration {
    pub fn new(route: Route, entropy: Entropy) -> Self {
        Self { route, candidate: None, challenge_is_due: false, response: None, entropy }
    }

    pub fn route(&self) -> Route {
        self.route
    }

    /// The highest packet so far came by `route`. An answer should take at most `pto`.
    pub fn on_newest_packet(&mut self, now: Time, route: Route, pto: Duration) {
        if route.remote == self.route.remote {
            self.route = route;
            return;
        }
        self.candidate.take_if(|candidate| candidate.route.remote != route.remote);
        let fresh = || Candidate { route, token: self.entropy.array(), first_asked: now, ask_again: now };
        let candidate = self.candidate.get_or_insert_with(fresh);
        if now >= candidate.ask_again {
            (candidate.ask_again, self.challenge_is_due) = (now + pto, true);
        }
    }

    pub fn on_challenge(&mut self, route: Route, token: Token) {
        self.response = Some((route, token));
    }

    /// If this proves the new address, moves there and returns a guess at its round trip.
    pub fn on_response(&mut self, now: Time, token: Token) -> Option<Duration> {
        let proven = self.candidate.take_if(|candidate| candidate.token == token)?;
        tracing::info!(from = %self.route.remote, to = %proven.route.remote, "the peer moved");
        self.route = proven.route;
        Some(MAX_RTT_GUESS.min(now - proven.first_asked))
    }

    /// A frame to send now in a packet of its own, and by which route.
    pub fn frame(&mut self) -> Option<(Route, Frame<'static>)> {
        if let Some((route, token)) = self.response.take() {
            return Some((route, Frame::Response(token)));
        }
        let is_due = std::mem::take(&mut self.challenge_is_due);
        self.candidate
            .as_ref()
            .filter(|_| is_due)
            .map(|candidate| (candidate.route, Frame::Challenge(candidate.token)))
    }
}
