use std::time::Duration;

use proptest::collection::vec;
use proptest::prelude::*;

use super::codec::{MAX_VARINT, Reader};
use super::*;
use crate::Time;
use crate::testing::seeded;

/// Numbers of every encoded width, up to `bits`.
fn number(bits: u32) -> impl Strategy<Value = u64> {
    (any::<u64>(), 64 - bits..64).prop_map(|(value, shift)| value >> shift)
}

proptest! {
    #![proptest_config(seeded(512))]

    #[test]
    fn every_frame_survives_a_round_trip(
        fields in [number(62), number(50), number(50), number(62), number(62), number(62)],
        steps in vec((number(40), number(40)), 0..60),
        token: [u8; 8],
        code: u32,
        reason in vec(any::<u8>(), 0..100),
    ) {
        let [timed, arrived, held, capable, marked, credit] = fields;
        let mut end = 0;
        let ranges: Vec<_> = steps.iter().map(|&(gap, extra)| {
            let start = end + gap;
            end = start + 1 + extra;
            start..end
        }).collect();
        let mut buffer = [0; MAX_ACK_RANGE_BYTES];
        let encoded = AckRanges::encode(ranges.clone(), &mut buffer);
        prop_assert_eq!(encoded.iter().collect::<Vec<_>>(), ranges);

        let (arrived_at, held) = (Time::from_nanos(arrived * 1000), Duration::from_micros(held));
        let frames = vec![
            Frame::Ack(AckFrame { timed, arrived_at, held, capable, marked, ranges: encoded }),
            Frame::Credit(credit),
            Frame::Challenge(token),
            Frame::Response(token),
            Frame::Close { kind: CloseKind::Done, reason: &[] },
            Frame::Close { kind: CloseKind::Abort(code), reason: &reason },
            Frame::Close { kind: CloseKind::Violation, reason: &reason },
            Frame::Closed,
            Frame::Stop(credit),
        ];
        let body = written(|writer| frames.iter().for_each(|frame| frame.write(writer)));
        prop_assert_eq!(Frames::new(&body).collect::<Result<Vec<_>, _>>(), Ok(frames));
    }

    #[test]
    fn headers_survive_a_round_trip(id: [u8; 4], number in number(56), offset: u64, flag: bool, every in 0..300u64) {
        let stream = Payload::Stream { offset, last: flag, ack_every: AckEvery::at_most(every) };
        for payload in [stream, Payload::Control { ping: flag }] {
            let header = Header { to: ConnectionId(id), number, payload };
            let bytes = written(|writer| header.write(writer));
            prop_assert_eq!((Header::parse(&bytes), bytes.len()), (Ok(header), header.len()));
            prop_assert_eq!(destination_id(&bytes), Some(header.to));
        }
    }

    #[test]
    fn handshake_datagrams_survive_a_round_trip(id: [u8; 4], version: u16, mode: u8, cookie: Cookie, digest: [u8; 16]) {
        let (id, noise) = (ConnectionId(id), &[7; MIN_PACKET - HELLO_PREFIX]);
        let hello = Hello { from: id, version, mode: Mode(mode), cookie, noise };
        let bytes = written(|writer| hello.write(writer));
        prop_assert_eq!((Hello::parse(&bytes), destination_id(&bytes)), (Ok(hello), None));
        prop_assert_eq!(Hello::parse(&bytes[..MIN_PACKET - 1]), Err(Malformed));

        let refusals = [Refusal::Version, Refusal::Mode, Refusal::Key, Refusal::Busy];
        let rejections = refusals.map(|why| Rejection::Refuse { why, version }).into_iter().chain([Rejection::Retry(cookie)]);
        for reply in rejections.map(|rejection| Reply::Rejection { rejection, digest }).chain([Reply::Welcome { noise }]) {
            let bytes = written(|writer| reply.write(id, writer));
            prop_assert_eq!(Reply::parse(&bytes), Ok((id, reply)));
        }
    }

    #[test]
    fn parameters_survive_beside_unknown_ones(id: [u8; 4], fields in [number(62), number(62), number(62)], suite in 0..3usize) {
        let suite = [Suite::ChaCha20Poly1305, Suite::Aes128Gcm, Suite::Aegis128L][suite];
        let [credit, max_packet, millis] = fields;
        let idle_timeout = Duration::from_millis(millis);
        let reset_token = (credit % 2 == 0).then_some([id[0]; 16]);
        let parameters = Parameters { id: ConnectionId(id), credit, max_packet, idle_timeout, suite, reset_token };
        let bytes = written(|writer| {
            writer.record(900, |body| body.bytes(b"from a later release"));
            parameters.write(writer);
            writer.pad_to(500);
        });
        prop_assert_eq!(Parameters::parse(&bytes), Ok(parameters));
    }
}

#[test]
fn varints_match_the_examples_of_rfc_9000() {
    let examples: [(&[u8], u64); 4] = [
        (&[0xc2, 0x19, 0x7c, 0x5e, 0xff, 0x14, 0xe8, 0x8c], 151_288_809_941_952_652),
        (&[0x9d, 0x7f, 0x3e, 0x7d], 494_878_333),
        (&[0x7b, 0xbd], 15_293),
        (&[0x25], 37),
    ];
    for (bytes, value) in examples {
        assert_eq!(Reader(bytes).varint(), Ok(value));
        assert_eq!(written(|writer| writer.varint(value)), bytes);
    }
}

#[test]
fn unknown_frames_and_fields_are_skipped() {
    let body = written(|writer| {
        writer.record(77, |body| body.bytes(b"from a later release"));
        writer.record(2, |body| body.bytes(&[9, 0xff, 0xff]));
    });
    assert_eq!(Frames::new(&body).collect::<Vec<_>>(), [Ok(Frame::Credit(9))]);
}

#[test]
fn empty_and_overflowing_ack_ranges_are_malformed() {
    for (gap, length) in [(5, 0), (MAX_VARINT, 1)] {
        let fields = [0, 0, 0, 0, 0, gap, length];
        let body =
            written(|writer| writer.record(1, |body| fields.iter().for_each(|&field| body.varint(field))));
        assert_eq!(Frames::new(&body).collect::<Vec<_>>(), [Err(Malformed)]);
    }
}
