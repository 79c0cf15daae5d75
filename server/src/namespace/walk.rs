//! Walking paths through the table, as far as a client's scope reaches.

use bytes::Bytes;
use spritefs_common::{FileId, Result};
use spritefs_proto::Path;
use spritefs_proto::walk::{Node, Place, Rest, Tree, walk};

use super::Visit;
use crate::store::Transaction;
use crate::store::schema::{Inode, Tag};

struct Table<'a, 'store> {
    view: &'a Transaction<'store>,
    visit: &'a Visit,
    has_set_out: bool,
}

impl Tree for Table<'_, '_> {
    fn look_up(&mut self, directory: FileId, name: &Bytes, rest: &Rest) -> Result<Option<Node>> {
        let Table { view, visit, .. } = *self;
        if std::mem::replace(&mut self.has_set_out, true) && visit.is_better_known(directory) {
            return Err(visit.resume_at(Path { start: directory.0, names: rest.after(name) }));
        }
        visit.step(directory, name);
        let entry = match &name[..] {
            b".." if directory != visit.root => Some(Node::directory(FileId(view.inode(directory)?.parent))),
            b".." => match &visit.above {
                Some(above) => return Err(rest.elsewhere(above.as_bytes())),
                None => Some(Node::directory(directory)),
            },
            _ => view.get(&Tag::Entry.key_with(directory.0, name))?,
        };
        match entry.and_then(|entry| visit.below.get(&entry.id())) {
            Some(border) => Err(rest.elsewhere(border.as_bytes())),
            None => Ok(entry),
        }
    }

    fn read_link(&mut self, link: &Place, _: &Rest) -> Result<Bytes> {
        Ok(self.view.inode(link.node()?.id())?.target)
    }

    fn root(&mut self, target: &[u8], rest: &Rest) -> Result<FileId> {
        if self.visit.above.is_some() { Err(rest.elsewhere(target)) } else { Ok(self.visit.root) }
    }
}

pub fn find(view: &Transaction, visit: &Visit, path: &Path, follow: bool) -> Result<Inode> {
    let file = locate(view, visit, path, follow)?.node()?.id();
    visit.find(file);
    view.inode(file)
}

pub fn locate(view: &Transaction, visit: &Visit, path: &Path, follow: bool) -> Result<Place> {
    let start = match path.start {
        0 => Node::directory(visit.root),
        file => Node { file, kind: visit.inode(view, FileId(file))?.attributes.kind },
    };
    if let Some(border) = visit.below.get(&start.id()) {
        return Err(Rest::of(&path.names).elsewhere(border.as_bytes()));
    }
    walk(&mut Table { view, visit, has_set_out: false }, start, &path.names, follow)
}
