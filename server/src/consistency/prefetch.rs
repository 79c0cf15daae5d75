//! Reading files that are not open, without calling anybody back.
//!
//! A write needs an open for writing, and that raises the version. So if a file has no writer and the same version
//! before and after it is read, the bytes are those of that version.

use spritefs_common::limits::MAX_PREFETCHED_FILES;
use spritefs_common::{Error, ErrorKind, FileId, Result};
use spritefs_proto::{Attributes, Extent, Kind, Path, PrefetchReply, PrefetchRequest, Prefetched, Span, Wanted};

use crate::caller::Caller;
use crate::changes::check_transfer;
use crate::namespace;
use crate::server::Server;
use crate::waiting::blocking;

impl Server {
    pub(crate) fn prefetch(&self, caller: &Caller, request: PrefetchRequest) -> Result<PrefetchReply> {
        if request.files.len() > MAX_PREFETCHED_FILES {
            return Err(Error::invalid(format!("a prefetch names at most {MAX_PREFETCHED_FILES} files")));
        }
        let spans = || request.files.iter().flat_map(|wanted| &wanted.spans);
        check_transfer(spans().map(|span| u64::from(span.length)).sum(), spans().count())?;
        // Each further file would wait as long for a bucket that is down.
        let mut is_readable = true;
        // What is wrong with one file is for its open to report.
        let each = request.files.iter().map(|wanted| match self.prefetch_one(caller, wanted, &mut is_readable) {
            Err(error) if error.kind() != ErrorKind::Disconnected => {
                *caller.dealings() = Default::default();
                Ok(Prefetched::default())
            }
            prefetched => prefetched,
        });
        Ok(PrefetchReply { files: blocking(|| each.collect::<Result<_>>())? })
    }

    fn prefetch_one(&self, caller: &Caller, wanted: &Wanted, is_readable: &mut bool) -> Result<Prefetched> {
        let Some((attributes, is_still)) = self.look_up(caller, &wanted.path.clone().unwrap_or_default())? else {
            return Ok(Prefetched::default());
        };
        let read = |Span { offset, length }: &Span| {
            let (file, length, allow) = (FileId(attributes.file), u64::from(*length), || Ok(()));
            let data = self.store.read(&caller.observer, file, *offset, length, allow)?;
            Ok(Extent { offset: *offset, data })
        };
        let extents: Result<Vec<_>> = wanted.spans.iter().filter(|_| is_still && *is_readable).map(read).collect();
        let mut extents = extents.inspect_err(|error| *is_readable = error.kind() != ErrorKind::Unavailable)?;
        let afterwards = self.look_up(caller, &Path { start: attributes.file, ..Path::default() })?;
        if afterwards != Some((attributes, true)) {
            extents.clear();
        }
        Ok(Prefetched { attributes: Some(attributes), extents })
    }

    /// A regular file that has a name, and whether nobody may be writing it.
    fn look_up(&self, caller: &Caller, path: &Path) -> Result<Option<(Attributes, bool)>> {
        self.view(caller, |view| {
            let inode = namespace::find(view, &caller.visit, path, true)?;
            // A client that has left stays the last writer until the next open.
            let may_be_dirty = inode.last_writer().is_some_and(|writer| self.sessions.is_member(writer));
            let is_still = !may_be_dirty && !self.sharing.lock().has_writer(inode.id());
            Ok((inode.kind() == Kind::File && inode.attributes.links > 0).then_some((inode.attributes, is_still)))
        })
    }
}
