//! Requests that no client of ours would send.

use std::sync::Arc;

use futures::StreamExt;
use prost::Message;
use spritefs_common::{ErrorKind, ManualClock};
use spritefs_proto::*;
use spritefs_server::store::disk::MemoryDisk;
use spritefs_server::store::{Devices, StoreConfig};
use spritefs_server::{Server, ServerConfig, fsck};

/// Well-formed protocol buffers with fields of any number, of any type, and with values at the edges.
fn message(random: &mut fastrand::Rng, depth: u8) -> Vec<u8> {
    use prost::encoding::{bytes, uint64};
    let mut encoded = Vec::new();
    for _ in 0..random.u8(..5) {
        let field = if random.bool() { random.u32(1..6) } else { random.u32(1..17) };
        match random.u8(..4) {
            0 | 1 => uint64::encode(
                field,
                &random.choice([0, 1, 1, 2, 2, 3, 4096, 1 << 20, 1 << 40, i64::MAX as u64, u64::MAX]).unwrap(),
                &mut encoded,
            ),
            2 if depth > 0 => bytes::encode(field, &message(random, depth - 1), &mut encoded),
            _ => bytes::encode(
                field,
                &Vec::from(random.choice(["f", "d", "d/f", "..", "/", "d/..", "a\0b", ""]).unwrap()),
                &mut encoded,
            ),
        }
    }
    encoded
}

macro_rules! any_request {
    ($($method:ident $variant:ident($request:ident) -> $reply:ident;)*) => {
        /// Built up from the random messages that decode.
        fn any_request(random: &mut fastrand::Rng) -> Request {
            let kinds: &[fn(&mut fastrand::Rng) -> Request] = &[$(|random| {
                let mut request = $request::default();
                (0..40).for_each(|_| drop(request.merge(&message(random, 2)[..])));
                request.into()
            },)*];
            random.choice(kinds).unwrap()(random)
        }
    };
}

with_unary_calls!(any_request);

#[tokio::test(start_paused = true)]
async fn any_request_is_answered_and_leaves_the_store_sound() {
    let (mut random, mut outcomes) = (fastrand::Rng::with_seed(1), [0, 0]);
    for _ in 0..40 {
        let disk = Arc::new(MemoryDisk::default());
        let devices = || Devices { disk: disk.clone(), ..Devices::in_memory() };
        let server =
            Server::start(devices(), ServerConfig::new(StoreConfig::default(), Arc::new(ManualClock::default()), 1))
                .unwrap();
        let hello = AttachRequest {
            protocol: PROTOCOL_VERSION,
            room_wanted: u64::MAX,
            room_held: u64::MAX,
            leases: true,
            ..Default::default()
        };
        let mut callbacks = server.attach(hello).await.unwrap();
        let session = callbacks.next().await.unwrap().unwrap().welcome.unwrap().session;
        for sequence in 1..400 {
            let mut request = any_request(&mut random);
            request.set_call(Call { session, sequence, redo: random.u8(..20) == 0, probe: false, ..request.call() });
            if !matches!(request, Request::Detach(_) | Request::Evict(_)) {
                let reply = server.call(request).await;
                assert!(
                    reply
                        .as_ref()
                        .err()
                        .is_none_or(|error| !matches!(error.kind(), ErrorKind::Damaged | ErrorKind::Io)),
                    "{reply:?}"
                );
                outcomes[usize::from(reply.is_ok())] += 1;
            }
        }
        server.stop().unwrap();
        assert_eq!(fsck::check(devices()).unwrap().findings.problems, [""; 0]);
    }
    assert!(outcomes.iter().all(|count| *count > 2000), "{outcomes:?}");
}

#[tokio::test]
async fn an_unknown_protocol_version_is_refused_by_name() {
    let server = crate::support::Cluster::start().server;
    let refusal = server.attach(AttachRequest { protocol: 7, ..Default::default() }).await.err().unwrap();
    assert!(refusal.to_string().contains("protocol version 7"));
}
