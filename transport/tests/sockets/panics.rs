//! A panic in the application's code costs one connection.

use tokio::io::AsyncReadExt;
use vx_transport::congestion::{Ack, Controller, Loss, Path};
use vx_transport::units::Rate;
use vx_transport::{Auth, Config, Connection, Error, KeyPair, Listener};

use crate::{cause, config, cross, in_time};

/// Panics in the method of this name.
struct Faulty(&'static str);

impl Faulty {
    fn enter(&self, method: &str) {
        assert!(self.0 != method, "on purpose in {method}");
    }
}

impl Controller for Faulty {
    fn on_loss(&mut self, _: &Loss) {}

    fn on_new_path(&mut self, _: &Path) {
        self.enter("on_new_path");
    }

    fn on_ack(&mut self, _: &Ack) {
        self.enter("on_ack");
    }

    fn window(&self) -> u64 {
        self.enter("window");
        100_000
    }

    fn pacing_rate(&self) -> Rate {
        Rate::MAX
    }
}

impl Drop for Faulty {
    fn drop(&mut self) {
        self.enter("drop");
    }
}

async fn connect(listener: &Listener, config: &Config) -> (Connection, Connection) {
    let client = in_time(Connection::connect(listener.local_addr().unwrap(), config.clone())).await.unwrap();
    (client, in_time(listener.accept()).await.unwrap().0)
}

async fn assert_both_ends_fail(mut client: Connection, mut server: Connection, message: &str) {
    let writing = in_time(tokio::io::copy(&mut tokio::io::repeat(0), &mut server)).await;
    assert_eq!(cause(writing.unwrap_err()), Error::Panicked(message.into()));
    let reading = in_time(client.read_to_end(&mut Vec::new())).await;
    assert!(matches!(cause(reading.unwrap_err()), Error::Aborted { reason, .. } if reason.contains("panic")));
}

#[tokio::test]
async fn a_controller_that_panics_ends_only_its_own_connection() {
    let config = config();
    let listener = Listener::bind("127.0.0.1:0", config.clone()).await.unwrap();
    let mut bystanders = connect(&listener, &config).await;
    for method in ["on_new_path", "on_ack", "window"] {
        let (client, server) = connect(&listener, &config).await;
        server.handle().set_controller(Box::new(Faulty(method)));
        assert_both_ends_fail(client, server, &format!("on purpose in {method}")).await;
        cross(&mut bystanders.0, &mut bystanders.1).await;
    }

    let (client, server) = connect(&listener, &config).await;
    server.handle().set_controller(Box::new(Faulty("drop")));
    drop(server);
    in_time(client.handle().closed()).await;
    cross(&mut bystanders.0, &mut bystanders.1).await;
}

#[tokio::test]
async fn a_controller_that_cannot_be_made_leaves_the_listener_running() {
    let config = config();
    let listening = config.clone().controller(|| panic!("on purpose"));
    let listener = Listener::bind("127.0.0.1:0", listening).await.unwrap();
    for _ in 0..2 {
        let (client, server) = connect(&listener, &config).await;
        assert_both_ends_fail(client, server, "on purpose").await;
    }
}

#[tokio::test]
async fn an_allow_callback_that_panics_refuses_only_that_client() {
    let [server, friend, stranger] = [(); 3].map(|()| KeyPair::generate());
    let friend_key = friend.public();
    let [friend, stranger] = [friend, stranger].map(|own| Config::new(Auth::client(own, server.public())));
    let allow = move |key: &_| *key == friend_key || panic!("on purpose");
    let listener = Listener::bind("127.0.0.1:0", Config::new(Auth::listener(server, allow))).await.unwrap();

    let mut before = connect(&listener, &friend).await;
    let refusal = in_time(Connection::connect(listener.local_addr().unwrap(), stranger)).await.unwrap_err();
    assert_eq!((cause(refusal), listener.stats().hellos_refused > 0), (Error::WrongKey, true));
    let mut after = connect(&listener, &friend).await;
    cross(&mut before.0, &mut before.1).await;
    cross(&mut after.0, &mut after.1).await;
}
