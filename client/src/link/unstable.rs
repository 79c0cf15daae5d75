//! Changes that a server without a write buffer has acknowledged, but not yet made durable. If it crashes, the client
//! makes them again.

use std::collections::BTreeMap;

use spritefs_common::units::MIB;
use spritefs_proto::{Kind, MakeRequest, Reply, Request, WriteRequest};

/// Past this, the client asks for a sync. Full segments go to disk by themselves, so it seldom has to.
const MAX_BYTES: u64 = 16 * MIB;
/// What an entry takes besides its message.
const ENTRY_OVERHEAD: u64 = 256;

#[derive(Default)]
pub struct Unstable {
    /// By log position: the call's number, and what to send.
    changes: BTreeMap<u64, (u64, Request)>,
    /// The same, by the call's number.
    numbers: BTreeMap<u64, u64>,
    bytes: u64,
}

fn cost(request: &Request) -> u64 {
    request.encoded_len() as u64 + ENTRY_OVERHEAD
}

impl Unstable {
    pub fn keep(&mut self, position: u64, number: u64, request: &Request, reply: &Reply) {
        let redo = match (request.clone(), reply) {
            (Request::Open(open), Reply::Open(opened)) => {
                let (file, kind) = (opened.attributes.unwrap_or_default().file, Kind::File.into());
                MakeRequest { path: open.path, ownership: open.create, kind, file, ..MakeRequest::default() }.into()
            }
            (Request::Make(make), Reply::Make(changed)) => MakeRequest { file: changed.made, ..make }.into(),
            (Request::Write(mut write), Reply::Write(changed)) => {
                write
                    .extents
                    .iter_mut()
                    .for_each(|extent| extent.offset = extent.offset.saturating_add(changed.offset));
                WriteRequest { reserved: 0, append: false, ..write }.into()
            }
            (other, _) => other,
        };
        self.bytes += cost(&redo);
        self.numbers.insert(number, position);
        self.changes.insert(position, (number, redo));
    }

    pub fn release(&mut self, durable: u64) {
        while let Some(oldest) = self.changes.first_entry().filter(|oldest| *oldest.key() <= durable) {
            let (number, request) = oldest.remove();
            self.bytes -= cost(&request);
            self.numbers.remove(&number);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.changes.is_empty()
    }

    pub fn is_full(&self) -> bool {
        self.bytes > MAX_BYTES
    }

    pub fn oldest_call(&self) -> Option<u64> {
        self.numbers.keys().next().copied()
    }

    /// In the order in which the server made them.
    pub fn to_redo(&self) -> Vec<(u64, Request)> {
        self.changes.values().cloned().collect()
    }
}
