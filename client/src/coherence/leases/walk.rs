//! Walking a path through the leased directories, as far as they go.

use bytes::Bytes;
use spritefs_common::{Error, FileId, Result};
use spritefs_proto::Path;
use spritefs_proto::walk::{Node, Place, Rest, Stop, Tree, walk};

use super::held::Held;
use super::table::Leases;

pub enum Walked {
    Found(Place),
    /// The server must go on from here.
    Stuck(Path),
}

struct Known<'a> {
    leases: &'a mut Leases,
}

fn stuck(directory: FileId, name: &[u8], rest: &Rest) -> Stop<Error> {
    Stop::Resume(Path { start: directory.0, names: rest.after(name) })
}

impl Tree for Known<'_> {
    type Stop = Stop<Error>;

    fn look_up(&mut self, directory: FileId, name: &Bytes, rest: &Rest) -> Result<Option<Node>, Self::Stop> {
        let leasing = self.leases.settings;
        self.leases.walked().push(directory);
        let entry = match &name[..] {
            b".." if directory.0 == leasing.root => {
                (!leasing.is_below_another).then_some(Some(Node::directory(directory)))
            }
            b".." => self.leases.consult(directory).map(|held| Some(Node::directory(held.parent))),
            _ => self.leases.entry(directory, name).or_else(|| self.leases.named_file(directory, name).map(Some)),
        };
        entry.ok_or_else(|| stuck(directory, name, rest))
    }

    fn read_link(&mut self, link: &Place, rest: &Rest) -> Result<Bytes, Self::Stop> {
        let (name, node) = link.occupant()?;
        let target = self.leases.consult(node.id()).map(|held| held.target.clone());
        target.ok_or_else(|| stuck(link.directory, name, rest))
    }

    fn root(&mut self, target: &[u8], rest: &Rest) -> Result<FileId, Self::Stop> {
        let leasing = self.leases.settings;
        if leasing.is_below_another { Err(rest.elsewhere(target).into()) } else { Ok(FileId(leasing.root)) }
    }
}

impl Walked {
    /// Follows `path` through the leases. A path with names starts at a directory.
    pub fn along(leases: &mut Leases, path: &Path, follow: bool) -> Result<Walked> {
        let start = Node::directory(FileId(if path.start == 0 { leases.settings.root } else { path.start }));
        leases.walked().clear();
        if path.names.is_empty() && path.start != 0 {
            let itself = |held: &Held| {
                let entry = Some(Node { kind: held.attributes.kind, ..start });
                Walked::Found(Place { directory: held.parent, name: None, entry })
            };
            return Ok(leases.consult(start.id()).map_or_else(|| Walked::Stuck(path.clone()), itself));
        }
        match walk(&mut Known { leases }, start, &path.names, follow) {
            Ok(place) => Ok(Walked::Found(place)),
            Err(Stop::Resume(path)) => Ok(Walked::Stuck(path)),
            Err(Stop::Failed(error)) => {
                leases.credit_walk(&[], 1);
                Err(error)
            }
        }
    }
}
