//! Watching and changing a live connection through its handle.

use vx_transport::congestion::{Ack, Controller, Loss, Path};
use vx_transport::units::Rate;

use crate::{config, cross, in_time, pair};

#[derive(Default)]
struct Counting {
    bytes: u64,
}

impl Controller for Counting {
    fn on_new_path(&mut self, _: &Path) {}
    fn on_loss(&mut self, _: &Loss) {}

    fn on_ack(&mut self, ack: &Ack) {
        self.bytes += ack.bytes;
    }

    fn window(&self) -> u64 {
        20_000
    }

    fn pacing_rate(&self) -> Rate {
        Rate::MAX
    }

    fn phase(&self) -> &'static str {
        if self.bytes == 0 { "waiting" } else { "counting" }
    }

    fn inspect(&self, report: &mut dyn FnMut(&'static str, f64)) {
        report("bytes", self.bytes as f64);
    }
}

#[tokio::test]
async fn the_controllers_phase_and_variables_can_be_read() {
    let (mut client, mut server) = pair(config().controller(|| Box::<Counting>::default())).await;
    let handle = client.handle();
    assert_eq!((handle.phase(), handle.inspect()), ("waiting", vec![("bytes", 0.0)]));
    cross(&mut client, &mut server).await;
    assert!(handle.phase() == "counting" && handle.inspect()[0].1 > 50_000.0);
}

#[tokio::test]
async fn the_packet_size_goes_down_and_up_again_within_the_configured_limit() {
    let (mut client, mut server) = pair(config().max_packet_size(1400)).await;
    for (asked, expected) in [(0, 1200), (1300, 1300), (usize::MAX, 1400), (1250, 1250)] {
        client.handle().set_max_packet_size(asked);
        in_time(async {
            while client.stats().packet_size != expected {
                cross(&mut client, &mut server).await;
            }
        })
        .await;
    }
}

#[cfg(all(target_os = "linux", not(feature = "portable")))]
#[tokio::test]
async fn ecn_can_be_switched_off_and_on() {
    use tokio::io::AsyncWriteExt;

    let (mut client, mut server) = pair(config().ecn(false)).await;
    cross(&mut client, &mut server).await;
    assert!(!client.stats().ecn);
    client.handle().set_ecn(true);
    cross(&mut client, &mut server).await;
    in_time(client.shutdown()).await.unwrap();
    assert!(client.stats().ecn);
    client.handle().set_ecn(false);
    assert!(!client.stats().ecn);
}
