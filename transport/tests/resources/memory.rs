//! Memory stays within the configured window, and comes back.

use std::time::Duration;

use tokio::io::AsyncWriteExt;
use vx_transport::netem::{Flow, Simulator};

use crate::{BLOCK, config, discard, heap, pair, share, until};

const WINDOW: u64 = 1 << 20;
/// Data lies in pages of 64 KiB, and a window may begin in the middle of one.
const PAGE: u64 = 64 << 10;
/// What a connection may hold besides its data.
const IDLE: u64 = 20 << 10;

#[tokio::test]
async fn a_reader_that_stops_costs_each_end_a_window_at_most() {
    let (mut client, mut server) = pair(config().max_window(WINDOW)).await;
    let (before, sender) = (heap::held(), client.handle());
    share(&mut client, &mut server, 16 << 20).await;
    let writing = async {
        loop {
            client.write_all(&BLOCK).await.unwrap();
        }
    };
    let blocked_before = sender.stats().limited.receiver;
    tokio::select! {
        _ = writing => {}
        () = until(|| sender.stats().limited.receiver > blocked_before + Duration::from_millis(300)) => {}
    }
    let grown = (heap::held() - before) as u64;
    assert!((WINDOW / 4..2 * (WINDOW + PAGE + IDLE)).contains(&grown), "{grown} bytes");
}

#[tokio::test]
async fn a_connection_that_idles_gives_its_buffers_back() {
    let (mut client, mut server) = pair(config()).await;
    let before = heap::held();
    let writing = async {
        for _ in 0..256 {
            client.write_all(&BLOCK).await.unwrap();
        }
    };
    tokio::join!(writing, discard(&mut server, 256 * BLOCK.len()));
    assert!(heap::held() - before > PAGE as isize);
    until(|| heap::held() - before < 4 << 10).await;
}

#[test]
fn a_long_lossy_path_does_not_stretch_the_window() {
    let mut sim = Simulator::new(1);
    let link = sim.link(&"rate=1G,rtt=100ms,loss=1%".parse().unwrap());
    let client = sim.flow(&Flow::over([link]).config(config().max_window(WINDOW)));
    let mut peaks = [0; 2];
    for step in 1..1000 {
        sim.run_until(step * Duration::from_millis(10));
        for (peak, end) in peaks.iter_mut().zip([client, client.peer()]) {
            *peak = sim.report(end).stats.buffered.max(*peak);
        }
    }
    assert!(peaks.iter().all(|peak| (WINDOW / 2..=WINDOW + PAGE).contains(peak)), "{peaks:?}");
}
