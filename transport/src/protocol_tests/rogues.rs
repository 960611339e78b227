//! A peer that holds the key is cut off or contained.

use std::task::Poll;
use std::time::Duration;

use crate::congestion::ControllerSpec;
use crate::fuzz::rogue::{HOME, Heard, RTT, Rogue, arrival, written};
use crate::stream::INITIAL_WINDOW;
use crate::testing::ms;
use crate::wire::{AckFrame, AckRanges, CloseKind, Frame, Payload};
use crate::{Auth, Config, Error, Time};

fn config() -> Config {
    Config::new(Auth::open())
}

fn rogue() -> Rogue {
    Rogue::connect(&config(), |claims| claims.credit = u64::MAX)
}

pub(super) fn numbers<'a>(heard: impl IntoIterator<Item = &'a Heard>) -> Vec<u64> {
    heard.into_iter().map(|packet| packet.header.number).collect()
}

pub(super) fn is_data(packet: &Heard) -> bool {
    matches!(packet.header.payload, Payload::Stream { .. })
}

/// Keeps the victim's buffer full for a round trip, and gives what it sends.
pub(super) fn round(rogue: &mut Rogue) -> Vec<Heard> {
    let (end, mut heard) = (rogue.now + RTT, Vec::new());
    while rogue.now < end {
        while rogue.victim.write_copy(&[0; 1 << 16]).is_ok_and(|taken| taken > 0) {}
        heard.extend(rogue.listen());
        rogue.now = rogue.victim.deadline().min(end);
    }
    heard
}

/// Runs the victim's timers for up to `span`, or until it has a cause, answering as `answer` does.
fn converse(rogue: &mut Rogue, span: Duration, mut answer: impl FnMut(&mut Rogue, Vec<Heard>)) {
    let end = rogue.now + span;
    while rogue.now < end && rogue.victim.cause().is_none() {
        let heard = rogue.listen();
        rogue.now += RTT;
        answer(rogue, heard);
    }
}

#[track_caller]
fn assert_cut_off(rogue: &mut Rogue, what: &str) {
    let cause = rogue.victim.cause().cloned();
    assert!(matches!(&cause, Some(Error::Violation(reason)) if reason.contains(what)), "{cause:?}");
    assert_eq!(rogue.victim.read().map_err(Some), Poll::Ready(Err(cause)));
    let is_notice = |frame: Frame| matches!(frame, Frame::Close { kind: CloseKind::Violation, .. });
    assert!(rogue.listen().iter().any(|packet| packet.frames().any(is_notice)));
}

#[test]
fn acknowledging_what_was_never_sent_is_a_violation() {
    let mut ahead = rogue();
    let highest = *numbers(&round(&mut ahead)).last().unwrap();
    ahead.acknowledge(&[highest + 1], |_| {});
    assert_cut_off(&mut ahead, "never sent");

    let mut receipt = rogue();
    receipt.send_frame(Frame::Stop(1));
    assert_cut_off(&mut receipt, "never sent");
}

#[test]
fn acknowledging_everything_unseen_meets_a_skipped_number() {
    let mut rogue = Rogue::connect(&config().max_packet_size(0), |claims| claims.credit = u64::MAX);
    while rogue.victim.cause().is_none() {
        assert!(rogue.victim.stats(rogue.now).packets_sent < 20_000);
        let highest = numbers(&round(&mut rogue)).pop().unwrap_or_default();
        rogue.acknowledge(&Vec::from_iter(0..=highest), |_| {});
    }
    assert_cut_off(&mut rogue, "never sent");
}

#[test]
fn lies_about_times_and_marks_upset_no_controller() {
    let lies: [fn(&mut AckFrame, u64); 4] = [
        |ack, _| ack.held = Duration::from_micros(u64::MAX),
        |ack, _| ack.held = RTT - Duration::from_micros(1),
        |ack, round| ack.arrived_at = if round % 2 == 0 { Time::ZERO } else { Time::NEVER },
        |ack, round| (ack.capable, ack.marked) = (u64::MAX, u64::MAX >> (round % 64)),
    ];
    for (name, lie) in ControllerSpec::names().flat_map(|name| lies.map(|lie| (name, lie))) {
        let spec: ControllerSpec = name.parse().unwrap();
        let config = config().max_window(128 << 10).controller(move || spec.build());
        let mut rogue = Rogue::connect(&config, |claims| claims.credit = u64::MAX);
        for index in 0..50 {
            let heard = numbers(&round(&mut rogue));
            rogue.acknowledge(&heard, |ack| lie(ack, index));
            assert!(rogue.victim.stats(rogue.now).buffered <= 256 << 10, "{name}");
        }
        let stats = rogue.victim.stats(rogue.now);
        assert!(
            rogue.victim.cause().is_none() && stats.bytes_acked > 0 && stats.rtt <= RTT,
            "{name}: {stats:?}"
        );
    }
}

#[test]
fn overrunning_the_window_is_a_violation() {
    for offset in [INITIAL_WINDOW, u64::MAX] {
        let mut rogue = rogue();
        rogue.send_bytes(INITIAL_WINDOW - 1, b"x", false);
        assert_eq!(rogue.victim.cause(), None);
        rogue.send_bytes(offset, b"x", false);
        assert_cut_off(&mut rogue, "beyond the receive window");
    }
}

#[test]
fn moving_the_end_and_malformed_frames_are_violations() {
    let mut moved = rogue();
    moved.send_bytes(10, b"", true);
    moved.send_bytes(10, b"x", false);
    assert_cut_off(&mut moved, "end of the stream");

    let (held, ranges) = (Duration::ZERO, AckRanges::encode([], &mut []));
    let ack = Frame::Ack(AckFrame { timed: 0, arrived_at: Time::ZERO, held, capable: 0, marked: 0, ranges });
    for body in [vec![2, 9], written(|writer| ack.write(writer)).repeat(2)] {
        let mut rogue = rogue();
        rogue.send(Payload::Control { ping: false }, &body);
        assert_cut_off(&mut rogue, "malformed");
    }
}

#[test]
fn a_clean_close_is_no_clean_end_of_an_unfinished_stream() {
    let mut rogue = rogue();
    rogue.send_bytes(1, b"tail", true);
    rogue.send_frame(Frame::Close { kind: CloseKind::Done, reason: &[] });
    assert_eq!(rogue.victim.read(), Poll::Ready(Err(Error::ClosedByPeer)));
}

#[test]
fn a_close_stands_in_for_every_lost_acknowledgment() {
    let mut rogue = rogue();
    rogue.send_bytes(0, b"up", false);
    rogue.victim.write_copy(b"down").unwrap();
    rogue.victim.finish();
    rogue.listen();
    let frames = [Frame::Stop(4), Frame::Close { kind: CloseKind::Done, reason: &[] }];
    rogue.send(
        Payload::Control { ping: false },
        &written(|writer| frames.iter().for_each(|frame| frame.write(writer))),
    );
    assert_eq!(rogue.victim.delivered(), Poll::Ready(Ok(())));
    assert!(rogue.listen()[0].frames().eq([Frame::Stop(2), Frame::Closed]));
}

#[test]
fn two_million_tiny_fragments_take_no_more_than_the_window() {
    const WINDOW: u64 = 8 << 20;
    let mut rogue = Rogue::connect(&config().max_window(WINDOW), |_| {});
    let mut start = 0;
    while rogue.victim.stats(rogue.now).receive_window < WINDOW {
        rogue.send_bytes(start, &[0; 8192], false);
        start += 8192;
        assert!(rogue.victim.read().is_ready());
        rogue.listen();
    }
    for index in 0..2_000_000 {
        rogue.number += 1;
        rogue.send_bytes(start + 1 + 3 * index, b"x", false);
        if index % 1000 == 0 {
            rogue.listen();
        }
    }
    let stats = rogue.victim.stats(rogue.now);
    assert!(stats.buffered <= WINDOW && stats.bytes_received - start < 20_000, "{stats:?}");
    rogue.send_bytes(start, b"y", false);
    assert_eq!(rogue.victim.read(), Poll::Ready(Ok(Some("yx".into()))));
}

#[test]
fn a_peer_that_talks_but_settles_packets_ever_later_times_out() {
    let (mut rogue, mut unanswered, mut turn) = (rogue(), Vec::new(), 0);
    converse(&mut rogue, Duration::from_secs(300), |rogue, heard| {
        unanswered.extend(numbers(&heard));
        turn += 1;
        let oldest = Vec::from_iter(unanswered.drain(..usize::from(turn % 1000 == 0)));
        rogue.acknowledge(&oldest, |_| {});
    });
    assert!(matches!(rogue.victim.cause(), Some(Error::TimedOut(_))));
}

#[test]
fn a_dropped_connection_gives_up_on_a_peer_that_gives_no_credit() {
    let mut rogue = Rogue::connect(&config(), |claims| claims.credit = 0);
    rogue.victim.write_copy(b"unwanted").unwrap();
    rogue.victim.release();
    converse(&mut rogue, Duration::from_secs(400), |rogue, heard| {
        rogue.acknowledge(&numbers(heard.iter().filter(|packet| !is_data(packet))), |_| {});
    });
    assert_eq!((rogue.victim.cause(), (rogue.now - Time::ZERO).as_secs()), (Some(&Error::Closed), 300));
}

#[test]
fn a_dropped_connection_frees_what_is_unread_and_acknowledges_no_more() {
    let mut rogue = rogue();
    rogue.send_bytes(0, b"unread", false);
    rogue.victim.release();
    rogue.listen();
    rogue.send_bytes(6, b"late", false);
    assert!(rogue.listen().iter().any(|packet| packet.frames().any(|frame| frame == Frame::Stop(6))));
    let stats = rogue.victim.stats(rogue.now);
    assert_eq!((stats.buffered, stats.bytes_received), (0, 6));
}

#[test]
fn an_unproved_address_gets_no_data_and_at_most_three_times_what_it_sent() {
    let (mut rogue, mut sent, mut drawn) = (rogue(), 0, Vec::new());
    rogue.port = HOME + 1;
    for index in 0..100 {
        let body =
            written(|writer| [Frame::Challenge([0; 8]), Frame::Response([0; 8])][index % 2].write(writer));
        sent += rogue.send(Payload::Control { ping: true }, if index % 3 == 0 { &[] } else { &body });
        drawn.extend(round(&mut rogue).into_iter().filter(|packet| packet.port != HOME));
        assert!(drawn.iter().map(Heard::size).sum::<usize>() <= 3 * sent);
    }
    assert!(!drawn.iter().any(is_data) && rogue.victim.remote().port() == HOME);

    let mut frames = drawn.iter().flat_map(Heard::frames);
    let token = frames.find_map(|frame| if let Frame::Challenge(token) = frame { Some(token) } else { None });
    rogue.send_frame(Frame::Response(token.unwrap()));
    assert_eq!(rogue.victim.remote().port(), HOME + 1);
}

#[test]
fn one_very_late_acknowledgment_does_not_stretch_probing_past_the_timeout() {
    let mut rogue = rogue();
    let first = numbers(&rogue.listen());
    rogue.now += ms(20_000);
    rogue.acknowledge(&first, |_| {});
    rogue.victim.write_copy(b"lost once").unwrap();
    rogue.victim.finish();
    rogue.listen();
    converse(&mut rogue, ms(60_000), |rogue, heard| {
        rogue.acknowledge(&numbers(&heard), |_| {});
    });
    assert_eq!(rogue.victim.delivered(), Poll::Ready(Ok(())));
}

#[test]
fn the_ciphers_limit_on_forgeries_ends_the_connection() {
    let mut rogue = rogue();
    rogue.victim.reach_integrity_limit_after(3);
    let forgery = [&[0x40][..], &rogue.victim.id().0, &[0, 0, 0, 0, 0, 0, 9], &[0; 16]].concat();
    for _ in 0..3 {
        assert_eq!(rogue.victim.cause(), None);
        rogue.victim.receive(rogue.now, &arrival(rogue.now, HOME), &mut forgery.clone());
    }
    assert_cut_off(&mut rogue, "forged");
}
