//! Files that another client replaces between a lookup and the use of it.
//!
//! ESTALE makes the kernel walk the path again, but only once. So that second walk holds the file open for a moment, and
//! it cannot vanish again.

use std::collections::BTreeMap;
use std::time::Duration;

use parking_lot::Mutex;
use spritefs_client::OpenMode;
use spritefs_common::ErrorKind;
use tokio::time::Instant;

use super::FileSystem;
use crate::caller::Caller;
use crate::tree::Located;

/// For the rest of one system call.
const MOMENT: Duration = Duration::from_secs(2);
/// A walk looks a changed name up twice: to find that it has changed, and to find what it is now.
const PINS_PER_RETRY: u8 = 2;

/// The threads that are walking a path again: until when, and how many more files each may hold.
#[derive(Default)]
pub struct Retries(Mutex<BTreeMap<u32, (Instant, u8)>>);

impl FileSystem {
    pub fn expect_retry(&self, caller: Caller) {
        let (mut retries, now) = (self.retries.0.lock(), Instant::now());
        retries.retain(|_, (until, _)| *until > now);
        retries.insert(caller.thread, (now + MOMENT, PINS_PER_RETRY));
    }

    pub(super) fn is_retrying(&self, caller: Caller) -> bool {
        self.retries.0.lock().get(&caller.thread).is_some_and(|(until, _)| *until > Instant::now())
    }

    pub(super) fn end_retry(&self, caller: Caller) {
        self.retries.0.lock().remove(&caller.thread);
    }

    /// The regular file of that name, if the caller is retrying and there is one.
    pub(super) async fn pin_for_retry(&self, caller: Caller, directory: &Located, name: &[u8]) -> Option<Located> {
        if !self.is_retrying(caller) {
            return None;
        }
        let handle = loop {
            let found = directory.client.describe(name, true).await.ok()?.attributes?;
            if found.kind() != spritefs_proto::Kind::File {
                return None;
            }
            match directory.client.open(name, OpenMode::Read).await {
                Err(error) if error.kind() == ErrorKind::Stale && self.is_retrying(caller) => {}
                opened => break opened.ok()?,
            }
        };
        self.retries.0.lock().retain(|thread, (_, pins)| {
            *pins -= u8::from(*thread == caller.thread);
            *pins > 0
        });
        let (file, client) = (directory.beside(handle.file()), directory.client.clone());
        tokio::spawn(async move {
            tokio::time::sleep(MOMENT).await;
            client.close(handle).await
        });
        Some(file)
    }
}
