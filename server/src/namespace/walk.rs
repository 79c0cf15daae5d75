//! Walking a path through the table, as far as a client's scope reaches.

use bytes::Bytes;
use spritefs_common::FileId;
use spritefs_proto::Path;
use spritefs_proto::walk::{Node, Place, Rest, Stop, Tree, walk};

use super::accesses::Accesses;
use super::scope::Scope;
use crate::store::schema::Tag;
use crate::store::{Abort, Transaction};

type Result<T> = std::result::Result<T, Stop<Abort>>;

impl From<Abort> for Stop<Abort> {
    fn from(abort: Abort) -> Stop<Abort> {
        Stop::Failed(abort)
    }
}

pub struct Walk<'a, 'store> {
    view: &'a Transaction<'store>,
    scope: &'a Scope,
    accesses: &'a mut Accesses,
    /// Tells the directories, other than the first, at which the rest of the path is handed back.
    stops_at: &'a dyn Fn(FileId) -> bool,
    has_begun: bool,
}

impl<'a, 'store> Walk<'a, 'store> {
    pub fn new(
        view: &'a Transaction<'store>,
        scope: &'a Scope,
        accesses: &'a mut Accesses,
        stops_at: &'a dyn Fn(FileId) -> bool,
    ) -> Self {
        Walk { view, scope, accesses, stops_at, has_begun: false }
    }

    pub fn follow(mut self, path: &Path, follows_last_link: bool) -> Result<Place> {
        let start = match path.start {
            0 => Node::directory(self.scope.root),
            file => Node { file, kind: self.scope.inode(self.view, FileId(file))?.attributes.kind },
        };
        if let Some(border) = self.scope.below.get(&start.id()) {
            return Err(Rest::of(&path.names).elsewhere(border.as_bytes()).into());
        }
        walk(&mut self, start, &path.names, follows_last_link)
    }
}

impl Tree for Walk<'_, '_> {
    type Stop = Stop<Abort>;

    fn look_up(&mut self, directory: FileId, name: &Bytes, rest: &Rest) -> Result<Option<Node>> {
        let Walk { view, scope, .. } = *self;
        if std::mem::replace(&mut self.has_begun, true) && (self.stops_at)(directory) {
            return Err(Stop::Resume(Path { start: directory.0, names: rest.after(name) }));
        }
        self.accesses.read.push(directory);
        self.accesses.steps.push((directory, name.clone()));
        let entry = match &name[..] {
            b".." if directory != scope.root => Some(Node::directory(FileId(view.inode(directory)?.parent))),
            b".." => match &scope.above {
                Some(above) => return Err(rest.elsewhere(above.as_bytes()).into()),
                None => Some(Node::directory(directory)),
            },
            _ => view.get(&Tag::Entry.key_with(directory.0, name))?,
        };
        match entry.and_then(|entry| scope.below.get(&entry.id())) {
            Some(border) => Err(rest.elsewhere(border.as_bytes()).into()),
            None => Ok(entry),
        }
    }

    fn read_link(&mut self, link: &Place, _: &Rest) -> Result<Bytes> {
        Ok(self.view.inode(link.node()?.id())?.target)
    }

    fn root(&mut self, target: &[u8], rest: &Rest) -> Result<FileId> {
        if self.scope.above.is_some() { Err(rest.elsewhere(target).into()) } else { Ok(self.scope.root) }
    }
}
