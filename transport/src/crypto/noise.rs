//! The Noise handshake: one message each way, each carrying its sender's parameters.

use std::hint::black_box;
use std::panic::{AssertUnwindSafe, catch_unwind};

use snow::{Builder, HandshakeState};
use zeroize::Zeroize;

use super::auth::Method;
use super::primitives::Primitives;
use super::protection::{Opener, Sealer};
use super::secret::{KEY_LEN, Secret};
use super::{Auth, Entropy, PublicKey};
use crate::wire::{
    ConnectionId, HELLO_PREFIX, Hello, MAX_PACKET, MIN_PACKET, Mode, Parameters, TAG, VERSION, Writer,
};

const SHARED_KEY_PATTERN: &str = "Noise_NNpsk0_25519_ChaChaPoly_SHA256";
const KEY_PAIR_PATTERN: &str = "Noise_IK_25519_ChaChaPoly_SHA256";

/// The keys and parameters that a completed handshake produces.
pub(crate) struct Session {
    pub sealer: Sealer,
    pub opener: Opener,
    pub own: Parameters,
    pub peer: Parameters,
    pub peer_key: Option<PublicKey>,
}

/// The client's state after it sends the hello and before it receives the welcome.
pub(crate) struct Initiator {
    handshake: Handshake,
    own: Parameters,
}

impl Initiator {
    /// Also returns the first message, padded so that it fills a hello.
    pub fn start(auth: &Auth, own: Parameters, entropy: Entropy) -> Option<(Self, Vec<u8>)> {
        let mut handshake = begin(auth, own.id, entropy, |builder| builder.build_initiator()).ok()?;
        let static_key = if auth.mode() == Mode::KEY_PAIR { KEY_LEN + TAG } else { 0 };
        let payload_len = MIN_PACKET - HELLO_PREFIX - KEY_LEN - static_key - TAG;
        let message = write_message(&mut handshake.0, &own, payload_len)?;
        Some((Self { handshake, own }, message))
    }

    /// Processes the welcome. If it is invalid, the handshake can still accept a valid one later.
    pub fn finish(&mut self, message: &[u8]) -> Option<Session> {
        let peer = read_message(&mut self.handshake.0, message)?;
        Some(session(&mut self.handshake.0, self.own, peer))
    }
}

/// The listener's side of the handshake. Returns `None` if the client's key is wrong or not
/// allowed.
pub(crate) fn respond(
    auth: &Auth,
    hello: &Hello,
    own: Parameters,
    entropy: Entropy,
) -> Option<(Session, Vec<u8>)> {
    let mut handshake = begin(auth, hello.from, entropy, |builder| builder.build_responder()).ok()?;
    let state = &mut *handshake.0;
    let peer = read_message(state, hello.noise)?;
    if let Method::Listener { allow, .. } = &auth.0
        && !is_allowed(&**allow, remote_key(state)?)
    {
        return None;
    }
    let message = write_message(state, &own, 0)?;
    Some((session(state, own, peer), message))
}

/// If the application's callback panics, only this client is refused.
fn is_allowed(allow: &dyn Fn(&PublicKey) -> bool, client: PublicKey) -> bool {
    catch_unwind(AssertUnwindSafe(|| allow(&client))).unwrap_or_else(|_| {
        tracing::error!(%client, "the allow callback panicked; refusing the client");
        false
    })
}

fn begin(
    auth: &Auth,
    client: ConnectionId,
    entropy: Entropy,
    build: impl FnOnce(Builder) -> Result<HandshakeState, snow::Error>,
) -> Result<Handshake, snow::Error> {
    // Authenticate the hello's cleartext fields, except the cookie, which changes on a retry.
    let prologue = [b"vx", &VERSION.to_be_bytes()[..], &[auth.mode().0], &client.0].concat();
    let pattern = if auth.mode() == Mode::KEY_PAIR { KEY_PAIR_PATTERN } else { SHARED_KEY_PATTERN };
    let builder = builder(pattern, entropy)?.prologue(&prologue)?;
    let state = build(match &auth.0 {
        Method::Open => builder.psk(0, &[0; KEY_LEN])?,
        Method::Shared(key) => builder.psk(0, &key.0)?,
        Method::Client { own, listener } => {
            builder.local_private_key(&own.secret[..])?.remote_public_key(&listener.0)?
        }
        Method::Listener { own, .. } => builder.local_private_key(&own.secret[..])?,
    });
    state.map(Box::new).map(Handshake)
}

fn builder<'a>(pattern: &str, entropy: Entropy) -> Result<Builder<'a>, snow::Error> {
    Ok(Builder::with_resolver(pattern.parse()?, Primitives::boxed(entropy)))
}

fn write_message(state: &mut HandshakeState, own: &Parameters, min_payload: usize) -> Option<Vec<u8>> {
    let (mut payload, mut message) = ([0; MIN_PACKET], [0; MIN_PACKET]);
    let mut writer = Writer::new(&mut payload);
    own.write(&mut writer);
    writer.pad_to(min_payload.max(writer.len()));
    let len = state.write_message(writer.into_written(), &mut message).ok()?;
    Some(message[..len].to_vec())
}

fn read_message(state: &mut HandshakeState, message: &[u8]) -> Option<Parameters> {
    let mut payload = [0; MAX_PACKET];
    let len = state.read_message(message, &mut payload).ok()?;
    Parameters::parse(&payload[..len]).ok()
}

fn remote_key(state: &HandshakeState) -> Option<PublicKey> {
    state.get_remote_static()?.try_into().ok().map(PublicKey)
}

fn session(state: &mut HandshakeState, own: Parameters, peer: Parameters) -> Session {
    let mut split = state.dangerously_get_raw_split();
    let (from_client, from_listener) = (Secret::new(split.0.into()), Secret::new(split.1.into()));
    split.zeroize();
    let (sending, receiving) =
        if state.is_initiator() { (from_client, from_listener) } else { (from_listener, from_client) };
    let suite = own.suite.min(peer.suite);
    let (sealer, opener) = (Sealer::new(suite, &sending), Opener::new(suite, &receiving));
    Session { sealer, opener, own, peer, peer_key: remote_key(state) }
}

/// Wipes snow's state on drop. snow holds the shared key and the chaining key, and wipes neither.
struct Handshake(Box<HandshakeState>);

impl Drop for Handshake {
    fn drop(&mut self) {
        let _ = self.0.set_psk(0, &[0; KEY_LEN]);
        black_box(&mut self.0);
        let builder = builder(SHARED_KEY_PATTERN, Entropy::System);
        if let Ok(blank) = builder.and_then(Builder::build_responder) {
            *self.0 = blank;
            black_box(&mut self.0);
        }
    }
}
