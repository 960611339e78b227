use std::fmt::Write;
use std::io;
use std::sync::Mutex;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use vx_transport::{Auth, Config, Connection, Key, KeyPair, Listener};
use zeroize::Zeroizing;

use crate::{config, in_time};

static LOG: Mutex<String> = Mutex::new(String::new());

struct Logger;

impl io::Write for Logger {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        LOG.lock().unwrap().push_str(&String::from_utf8_lossy(bytes));
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// A client's and a listener's settings for each kind of key, and the secrets as text.
fn kinds() -> [(Config, Config, Zeroizing<String>); 2] {
    let (key, own, other) = (Key::generate(), KeyPair::generate(), KeyPair::generate());
    let (texts, public) = ((key.to_text(), own.to_text()), own.public());
    let shared = Config::new(key);
    let pairs = (Config::new(Auth::client(other, public)), Config::new(Auth::listener(own, |_| true)));
    [(shared.clone(), shared, texts.0), (pairs.0, pairs.1, texts.1)]
}

fn decode(text: &str) -> Zeroizing<Vec<u8>> {
    Zeroizing::new(data_encoding::BASE32_DNSSEC.decode(&text.as_bytes()["vxkey1".len()..]).unwrap())
}

/// Is refused, connects, talks and closes. Returns the listener's port and what `Debug` shows.
async fn converse(connecting: Config, listening: Config) -> (u16, String) {
    let listener = Listener::bind("127.0.0.1:0", listening.clone()).await.unwrap();
    let address = listener.local_addr().unwrap();
    let refusal = Connection::connect(address, config()).await.unwrap_err();
    let mut client = Connection::connect(address, connecting.clone()).await.unwrap();
    let (mut server, _) = in_time(listener.accept()).await.unwrap();
    client.write_u8(1).await.unwrap();
    in_time(server.read_u8()).await.unwrap();
    let shown =
        format!("{:?}", (connecting, listening, &listener, refusal, &client, server.stats(), server.split()));
    in_time(client.close()).await.unwrap();
    (address.port(), shown)
}

#[tokio::test]
async fn the_log_tells_a_connections_story_and_neither_it_nor_debug_shows_a_key() {
    tracing_subscriber::fmt().with_max_level(tracing::Level::TRACE).with_writer(|| Logger).init();
    for (connecting, listening, text) in kinds() {
        let (port, mut shown) = converse(connecting, listening).await;
        let log = LOG.lock().unwrap().clone();
        for event in ["connected", "closing"] {
            let span = format!(" peer=127.0.0.1:{port}}}: ");
            let is_in_span = |line: &str| line.contains(" connection{id=") && line.contains(&span);
            assert!(
                log.lines().any(|line| is_in_span(line) && line.contains(&format!(": {event} "))),
                "{event}"
            );
        }
        for event in ["refused a hello", "accepted a connection", "the peer closed"] {
            assert!(log.contains(&format!(": {event} peer=127.0.0.1:")), "{event}");
        }
        write!(shown, "{log}{:?}{:?}", text.parse::<Key>(), text.parse::<KeyPair>()).unwrap();
        let bytes = &decode(&text)[..6];
        let listed = format!("{bytes:?}");
        for form in [&text[6..20], listed.trim_matches(['[', ']']), &data_encoding::HEXLOWER.encode(bytes)] {
            assert!(!shown.contains(form));
        }
    }
}

#[cfg(target_os = "linux")]
#[test]
fn no_copy_of_a_key_is_left_on_the_heap() {
    use std::os::unix::fs::FileExt;

    /// Whether this process's memory holds the complement of `masked`.
    fn memory_holds(masked: &[u8]) -> bool {
        let (memory, mut block) =
            (std::fs::File::open("/proc/self/mem").unwrap(), Zeroizing::new(vec![0u8; 1 << 20]));
        let maps = std::fs::read_to_string("/proc/self/maps").unwrap();
        let blocks = maps.lines().filter(|line| line.contains(" rw-p ")).flat_map(|line| {
            let mut bounds = line.split(['-', ' ']).map(|bound| u64::from_str_radix(bound, 16).unwrap());
            let (start, end) = (bounds.next().unwrap(), bounds.next().unwrap());
            (start..end).step_by(1 << 20).map(move |at| (at, (end - at).min(1 << 20) as usize))
        });
        blocks.into_iter().any(|(at, len)| {
            let len = memory.read_at(&mut block[..len], at).unwrap_or(0);
            block[..len]
                .windows(masked.len())
                .any(|bytes| bytes.iter().zip(masked).all(|(byte, mask)| !byte == *mask))
        })
    }

    for kind in 0..2 {
        // A stack this large is unmapped when its thread ends, with the copies that moves leave there.
        let thread = std::thread::Builder::new().stack_size(64 << 20).spawn(move || {
            let (connecting, listening, text) = kinds().into_iter().nth(kind).unwrap();
            // The allocator writes over the first 16 bytes of what is freed.
            let masked: Vec<_> = decode(&text)[16..31].iter().map(|byte| !byte).collect();
            assert!(memory_holds(&masked), "the search finds a key that is in use");
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
            runtime.block_on(async {
                converse(connecting.clone(), listening).await;
                // Many handshakes end last, so that what they free is not all used again.
                let silent = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
                let config = connecting.connect_timeout(std::time::Duration::from_millis(100));
                let attempts =
                    (0..20).map(|_| Connection::connect(silent.local_addr().unwrap(), config.clone()));
                attempts.collect::<tokio::task::JoinSet<_>>().join_all().await;
            });
            masked
        });
        assert!(!memory_holds(&thread.unwrap().join().unwrap()), "kind {kind}");
    }
}
