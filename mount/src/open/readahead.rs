//! Fetching ahead of a sequential reader. The kernel's own readahead stops at 128 KiB, which is too little to fill a
//! link.

use std::ops::Range;
use std::sync::Arc;

use super::files::OpenFile;
use super::stream::{STRIDE, WIDEST_WINDOW};
use crate::tree::Located;

/// Returns once none of these bytes are still on their way.
pub async fn read_ahead(open: &Arc<OpenFile>, read: Range<u64>) {
    let Located { client, file, .. } = &open.file;
    let Some(contents) = client.lender().contents(*file).filter(|contents| contents.size > STRIDE) else { return };
    let awaited = {
        let mut stream = open.stream.lock();
        stream.forget_arrived();
        // What comes must not push out what has come and is not yet read.
        for piece in stream.advance(&read, contents.size, WIDEST_WINDOW.min(client.paging().cache_room() / 4)) {
            let (open, arrived) = (open.clone(), stream.begin(piece.clone()));
            tokio::spawn(async move {
                // The read that needs these bytes will meet any error itself.
                if let Ok(handle) = open.handle().await {
                    _ = open.file.client.prefetching().read_ahead(&handle, piece).await;
                }
                drop(arrived);
            });
        }
        stream.arrivals(&read)
    };
    for mut arrival in awaited {
        _ = arrival.changed().await;
    }
}
