//! Walking a path through the leased directories, as far as they go.

use bytes::Bytes;
use spritefs_common::{Error, FileId, Result};
use spritefs_proto::Path;
use spritefs_proto::walk::{Node, Place, Rest, Tree, walk};

use super::{Held, Leases};

pub enum Walked {
    Found(Place),
    /// The server must go on from here.
    Stuck(Path),
}

struct Known<'a> {
    leases: &'a mut Leases,
    stuck: Option<Path>,
}

impl Known<'_> {
    fn stick(&mut self, directory: FileId, name: &[u8], rest: &Rest) -> Error {
        self.stuck = Some(Path { start: directory.0, names: rest.after(name) });
        Error::lapsed()
    }
}

impl Tree for Known<'_> {
    fn look_up(&mut self, directory: FileId, name: &Bytes, rest: &Rest) -> Result<Option<Node>> {
        let leasing = self.leases.leasing;
        self.leases.walked.push(directory);
        let entry = match &name[..] {
            b".." if directory.0 == leasing.root => {
                (!leasing.is_below_another).then_some(Some(Node::directory(directory)))
            }
            b".." => self.leases.consult(directory).map(|held| Some(Node::directory(held.parent))),
            _ => self.leases.entry(directory, name),
        };
        entry.ok_or_else(|| self.stick(directory, name, rest))
    }

    fn read_link(&mut self, link: &Place, rest: &Rest) -> Result<Bytes> {
        let (name, node) = link.occupant()?;
        let target = self.leases.consult(node.id()).map(|held| held.target.clone());
        target.ok_or_else(|| self.stick(link.directory, name, rest))
    }

    fn root(&mut self, target: &[u8], rest: &Rest) -> Result<FileId> {
        let leasing = self.leases.leasing;
        if leasing.is_below_another { Err(rest.elsewhere(target)) } else { Ok(FileId(leasing.root)) }
    }
}

impl Leases {
    /// The outer `None` is a name of which nothing is known.
    pub fn entry(&mut self, directory: FileId, name: &[u8]) -> Option<Option<Node>> {
        let entry = self.consult(directory)?.listing.as_ref()?.get(name)?;
        let file = entry.filter(|node| !node.is_directory()).and_then(|node| self.get_mut(node.id()));
        file.into_iter().for_each(|held| held.parent = directory);
        Some(entry)
    }

    /// A `path` with names starts at a directory.
    pub fn walk(&mut self, path: &Path, follow: bool) -> Result<Walked> {
        let start = Node::directory(FileId(if path.start == 0 { self.leasing.root } else { path.start }));
        self.walked.clear();
        if path.names.is_empty() && path.start != 0 {
            let itself = |held: &mut Held| {
                let entry = Some(Node { kind: held.attributes.kind, ..start });
                Walked::Found(Place { directory: held.parent, name: None, entry })
            };
            return Ok(self.consult(start.id()).map_or_else(|| Walked::Stuck(path.clone()), itself));
        }
        let mut known = Known { leases: self, stuck: None };
        let place = walk(&mut known, start, &path.names, follow);
        let walked = known.stuck.map_or(place.map(Walked::Found), |path| Ok(Walked::Stuck(path)));
        walked.inspect_err(|_| self.note_saved(&[], 1))
    }
}
