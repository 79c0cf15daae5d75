//! A client that uses leases wraps its calls in the `Leased` RPC, which carries lease terms with the request and grants
//! with the reply. This module wraps and unwraps those messages, and compresses them with zstd when that saves enough
//! bytes.

use std::cell::RefCell;

use bytes::Bytes;
use prost::Message;
use spritefs_common::limits::MAX_MESSAGE;
use spritefs_common::{Error, Result};
use zstd::bulk::{Compressor, Decompressor};

use crate::leased_reply::Outcome;
use crate::{Grants, LeasedReply, LeasedRequest, Reply, Request, Terms, leased_request};

/// The fastest level that codes entropy. It keeps up with a 2 Gbit link on one core.
const LEVEL: i32 = 1;
/// Below this, the frame takes about what it saves.
const MIN_BYTES: usize = 256;
/// A long message is compressed only if a few samples of it shrink.
const SAMPLE: usize = 1024;
const SAMPLES: usize = 4;
/// Compression is used only if it saves more than one part in this many.
const MIN_GAIN: usize = 32;

thread_local! {
    static COMPRESSOR: RefCell<Option<Compressor<'static>>> = RefCell::new(Compressor::new(LEVEL).ok());
    static DECOMPRESSOR: RefCell<Decompressor<'static>> = RefCell::default();
}

fn shrink(bytes: &[u8]) -> Option<Vec<u8>> {
    let packed = COMPRESSOR.with_borrow_mut(|compressor| compressor.as_mut()?.compress(bytes).ok())?;
    (packed.len() < bytes.len() - bytes.len() / MIN_GAIN).then_some(packed)
}

fn may_shrink(bytes: &[u8]) -> bool {
    bytes.len() <= 4 * SAMPLE * SAMPLES || {
        let middles = bytes.chunks_exact(bytes.len() / SAMPLES).map(|part| &part[part.len() / 2..][..SAMPLE]);
        shrink(&middles.collect::<Vec<_>>().concat()).is_some()
    }
}

/// About what the bytes would take in an envelope.
pub(crate) fn packed_length(bytes: &[u8]) -> usize {
    may_shrink(bytes).then(|| shrink(bytes)).flatten().map_or(bytes.len(), |packed| packed.len())
}

/// `contents` are somewhere in the message. If they are nearly all of it, they can spare it being encoded twice.
fn pack(message: &impl Message, contents: &[u8]) -> Option<Bytes> {
    let length = message.encoded_len();
    if length < MIN_BYTES || (contents.len() > length - length / MIN_GAIN && !may_shrink(contents)) {
        return None;
    }
    Some(message.encode_to_vec()).filter(|bytes| may_shrink(bytes)).and_then(|bytes| shrink(&bytes)).map(Bytes::from)
}

fn unpack<M: Message + Default>(packed: &[u8]) -> Result<M> {
    let size = zstd::zstd_safe::get_frame_content_size(packed).ok().flatten().unwrap_or(u64::MAX);
    let size = size.min(MAX_MESSAGE as u64) as usize;
    let bytes = DECOMPRESSOR.with_borrow_mut(|decompressor| decompressor.decompress(packed, size)).ok();
    let message = bytes.and_then(|bytes| M::decode(Bytes::from(bytes)).ok());
    message.ok_or_else(|| Error::invalid(format!("`packed` must be zstd of a message of at most {MAX_MESSAGE} bytes")))
}

fn empty() -> Error {
    Error::invalid("a leased call and its reply must each enclose one")
}

macro_rules! define_envelopes {
    ($($variant:ident)*) => {
        impl Request {
            /// Wraps the request in `Leased`, or returns it unchanged if `Leased` cannot carry its kind.
            pub fn enclose(self, terms: Option<Terms>) -> Request {
                let request = Some(match self {
                    $(Request::$variant(request) => leased_request::Request::$variant(request),)*
                    other => return other,
                });
                let plain = LeasedRequest { terms, request, ..LeasedRequest::default() };
                let contents = match &plain.request {
                    Some(leased_request::Request::Write(write)) => write.extents.first().map(|first| &first.data[..]),
                    _ => None,
                };
                pack(&plain, contents.unwrap_or_default()).map_or(plain, |packed| LeasedRequest { packed, ..LeasedRequest::default() }).into()
            }
        }

        impl LeasedRequest {
            pub fn open(self) -> Result<(Request, Option<Terms>)> {
                let call = self.call.unwrap_or_default();
                let plain = if self.packed.is_empty() { self } else { unpack(&self.packed)? };
                let mut request = match plain.request.ok_or_else(empty)? {
                    $(leased_request::Request::$variant(request) => Request::$variant(request),)*
                };
                request.set_call(call);
                Ok((request, plain.terms))
            }
        }

        impl LeasedReply {
            pub fn enclose(reply: Result<Reply>, grants: Grants) -> LeasedReply {
                let outcome = match reply {
                    $(Ok(Reply::$variant(reply)) => Some(Outcome::$variant(reply)),)*
                    Ok(_) => None,
                    Err(error) => Some(Outcome::Fault(error.into())),
                };
                let grants = (grants != Grants::default()).then_some(grants);
                let plain = LeasedReply { outcome, grants, ..LeasedReply::default() };
                let contents = if let Some(Outcome::Read(read)) = &plain.outcome { &read.data[..] } else { &[] };
                pack(&plain, contents).map_or(plain, |packed| LeasedReply { packed, ..LeasedReply::default() })
            }

            /// The outer error is a reply that makes no sense.
            pub fn open(self) -> Result<(Result<Reply>, Grants)> {
                let plain = if self.packed.is_empty() { self } else { unpack(&self.packed)? };
                let reply = match plain.outcome.ok_or_else(empty)? {
                    $(Outcome::$variant(reply) => Ok(Reply::$variant(reply)),)*
                    Outcome::Fault(fault) => Err(fault.into()),
                };
                Ok((reply, plain.grants.unwrap_or_default()))
            }
        }
    };
}

define_envelopes!(Open Read Prefetch Write Stat List Make Link Remove Rename SetAttributes Apply RecallTree);

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Call, Extent, WriteRequest};

    /// Returns how long the envelope is, having seen it open as it should.
    fn send(data: Vec<u8>) -> Result<usize> {
        let extents = vec![Extent { offset: 0, data: data.into() }];
        let request = Request::from(WriteRequest { call: Some(Call::default()), extents, ..WriteRequest::default() });
        let Request::Leased(envelope) = request.clone().enclose(None) else { panic!("a write is enclosed") };
        let length = envelope.encoded_len();
        envelope.open().map(|opened| assert_eq!(opened, (request, None))).map(|()| length)
    }

    #[test]
    fn text_shrinks_and_noise_costs_next_to_nothing() {
        for length in [10, 300, 16_384, 16_385, 1 << 20] {
            let mut noise = vec![0; length];
            fastrand::Rng::with_seed(1).fill(&mut noise);
            assert!((length..length + 24).contains(&send(noise).unwrap()));
            assert!(send(b"spritefs ".repeat(length / 9)).unwrap() < 64 + length / 100);
        }
    }

    #[test]
    fn what_is_too_large_or_is_not_zstd_is_refused() {
        assert!(send(vec![0; MAX_MESSAGE]).is_err());
        assert!(LeasedRequest { packed: "garbage".into(), ..LeasedRequest::default() }.open().is_err());
        assert!(LeasedReply::default().open().is_err());
    }
}
