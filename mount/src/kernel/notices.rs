//! Telling the kernel to let go. All but [`Notices::expire_attributes`] can block behind a request that we have not
//! answered.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;

use fuser::{INodeNo, Notifier};

use crate::NodeId;

/// `FUSE_NOTIFY_INVAL_INODE` and the size of `fuse_out_header`, from `linux/fuse.h`.
const INVALIDATE_INODE: i32 = 2;
const HEADER_SIZE: usize = 16;

pub struct Notices {
    notifier: Notifier,
    device: File,
    can_expire: bool,
}

/// A notice that matters fails only once the mount has gone, with all that was cached.
fn sent(outcome: io::Result<()>) {
    if let Err(error) = outcome {
        tracing::debug!("the kernel did not take a notice: {error}");
    }
}

impl Notices {
    pub fn new(notifier: Notifier, device: File, can_expire: bool) -> Notices {
        Notices { notifier, device, can_expire }
    }

    /// Whether a name can be taken back without dropping it.
    pub fn can_expire(&self) -> bool {
        self.can_expire
    }

    /// False if the kernel does not have the node, which it may be about to. fuser would hide that.
    pub fn expire_attributes(&self, node: NodeId) -> bool {
        let (no_pages, length) = (-1i64, 0i64);
        let body = [node.to_ne_bytes(), no_pages.to_ne_bytes(), length.to_ne_bytes()].concat();
        !self.write(INVALIDATE_INODE, &body).is_err_and(|error| error.kind() == io::ErrorKind::NotFound)
    }

    /// Has the kernel forget those that nothing uses. Before Linux 6.18 it refuses, and keeps them until memory is
    /// short.
    pub fn prune(&self, nodes: &[NodeId]) {
        sent(self.notifier.prune(&Vec::from_iter(nodes.iter().copied().map(INodeNo))));
    }

    fn write(&self, code: i32, body: &[u8]) -> io::Result<()> {
        let size = (HEADER_SIZE + body.len()) as u32;
        (&self.device).write(&[&size.to_ne_bytes()[..], &code.to_ne_bytes(), &[0; 8], body].concat()).map(drop)
    }

    /// Dirty ones are written first. A directory's pages are its listing.
    pub fn drop_pages(&self, node: NodeId) {
        sent(self.notifier.inval_inode(INodeNo(node), 0, 0));
    }

    /// Makes the file at least `size` long, which the kernel does only for a byte that is stored there.
    pub fn lengthen(&self, node: NodeId, size: u64, last_byte: u8) {
        sent(self.notifier.store(INodeNo(node), size - 1, &[last_byte]));
    }

    /// Unless it `drops` the name, this does not disturb what is open or mounted there.
    pub fn take_name(&self, directory: NodeId, name: &[u8], drops: bool) {
        let (directory, name) = (INodeNo(directory), OsStr::from_bytes(name));
        sent(if drops {
            self.notifier.inval_entry(directory, name)
        } else {
            self.notifier.expire_entry(directory, name)
        });
    }
}
