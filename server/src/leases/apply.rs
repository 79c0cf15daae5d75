//! Applying what a client has queued. Each change is one transaction, and says what the client expected to find.
//!
//! Under an unbroken lease it finds just that. After a lapse another client may have been in the way: a name that is
//! taken gives way to `NAME.conflict-N`, and a change that would undo the other's work is left out.

use spritefs_common::limits::{MAX_NAME, MAX_STEPS};
use spritefs_common::text::quoted;
use spritefs_common::{Error, ErrorKind, FileId, Result, Time};
use spritefs_proto::step::Step;
use spritefs_proto::walk::Place;
use spritefs_proto::*;

use super::numbers::was_granted;
use super::table::Holding;
use crate::caller::Caller;
use crate::changes::check_size;
use crate::namespace::{Blueprint, Destroyed, Namespace};
use crate::server::Server;
use crate::store::schema::{Applied, Inode, Tag};

const MOST_CONFLICTS_OF_A_NAME: u32 = 1000;

#[derive(Default)]
struct Outcome {
    note: String,
    destroyed: Option<Destroyed>,
}

/// Whether the change can never be made, so that trying again is of no use.
fn is_refusal(error: &Error) -> bool {
    use ErrorKind::*;
    matches!(error.kind(), NotFound | Exists | NotDirectory | IsDirectory | NotEmpty | NameTooLong | Invalid | Stale)
        || matches!(error.kind(), CrossServer | Elsewhere)
}

fn overtaken() -> Error {
    Error::new(ErrorKind::Exists, "another client has changed it")
}

fn left_out(change: &Change, why: &Error) -> String {
    let name = |name: &Option<Name>| quoted(name.as_ref().map_or(&[][..], |name| &name.name));
    let what = match change.action() {
        Action::Make => format!("making {}", name(&change.to)),
        Action::Link => format!("making the link {}", name(&change.to)),
        Action::Remove => format!("removing {}", name(&change.to)),
        Action::Rename => format!("renaming {} to {}", name(&change.from), name(&change.to)),
        Action::SetAttributes | Action::Truncate | Action::Release => format!("a change to file {}", change.file),
    };
    format!("{what} was left out, since this client was away: {why}")
}

impl Server {
    pub(crate) async fn apply(&self, caller: &Caller, request: ApplyRequest) -> Result<ApplyReply> {
        if request.steps.len() > MAX_STEPS {
            return Err(Error::invalid(format!("an Apply has at most {MAX_STEPS} steps")));
        }
        let mut reply = ApplyReply::default();
        for step in request.steps {
            let outcome = match step.step {
                // What is done is told before any wait, since those who are waited for may be waiting for that.
                Some(Step::Change(change)) => self.apply_change(caller, &change, reply.done == 0).await,
                Some(Step::Write(write)) => {
                    let writer = caller.part(write.call.unwrap_or_default().sequence, None);
                    let written = self.write(&writer, write).await;
                    caller.observer.must_share(writer.observer.shares());
                    written.map(|_| Some(String::new()))
                }
                None => Err(Error::invalid("a step must be a change or a write")),
            };
            match outcome {
                Ok(Some(note)) => (reply.done, reply.note) = (reply.done + 1, note),
                Ok(None) => return Ok(reply),
                Err(error) if error.kind() == ErrorKind::Disconnected => return Err(error),
                Err(error) => return Ok(ApplyReply { fault: Some(error.into()), ..reply }),
            }
            caller.observer.must_await(u64::MAX);
            if !reply.note.is_empty() {
                return Ok(reply);
            }
        }
        self.discard_all(self.take_back(caller, &request.returns, None)?).await.map(|()| reply)
    }

    /// Returns its note; or nothing, if it would have had to wait.
    async fn apply_change(&self, outer: &Caller, change: &Change, may_wait: bool) -> Result<Option<String>> {
        let caller = &outer.part(
            outer.call.sequence,
            change.victim.filter(|victim| !victim.survives).map(|victim| FileId(victim.file)),
        );
        let attempt = || async {
            match self.once_in_turn(caller, change, |namespace| self.make_change(namespace, caller, change)) {
                Err(error) if is_refusal(&error) && !caller.dealings().is_stopped() => {
                    self.once_in_turn(caller, change, |_| {
                        Ok(Outcome { note: left_out(change, &error), destroyed: None })
                    })
                }
                outcome => outcome,
            }
        };
        let outcome = if may_wait { self.recalling(caller, attempt).await } else { attempt().await };
        outer.observer.must_share(caller.observer.shares());
        if caller.dealings().is_stopped() {
            return Ok(None);
        }
        let Outcome { note, destroyed } = outcome?;
        self.spend(caller, change.reserved);
        self.discard(caller, destroyed).await.map(|()| Some(note))
    }

    fn once_in_turn(
        &self,
        caller: &Caller,
        change: &Change,
        make: impl FnOnce(&mut Namespace) -> Result<Outcome>,
    ) -> Result<Outcome> {
        self.change(caller, 0, |namespace| {
            let key = Tag::Applied.key(caller.client.0);
            let applied: Applied = namespace.transaction.get(&key)?.unwrap_or_default();
            if change.number <= applied.number {
                let note = if change.number == applied.number { applied.note } else { String::new() };
                return Ok(Outcome { note, destroyed: None });
            }
            namespace.now = Time(change.time);
            namespace.transaction.spend(self.credit(caller.client, change.reserved));
            let outcome = make(namespace)?;
            if namespace.transaction.is_empty() {
                namespace.transaction.mark_essential();
            }
            namespace.transaction.put(key, &Applied { number: change.number, note: outcome.note.clone() });
            namespace.transaction.mark_promised();
            Ok(outcome)
        })
    }

    fn make_change(&self, namespace: &mut Namespace, caller: &Caller, change: &Change) -> Result<Outcome> {
        let (file, mut outcome) = (FileId(change.file), Outcome::default());
        let action = Action::try_from(change.action).map_err(|_| Error::invalid("the server knows no such action"))?;
        let (from, to) = (change.from.clone().unwrap_or_default(), change.to.clone().unwrap_or_default());
        match action {
            Action::Make => outcome.note = self.make_born(namespace, caller, change, &to)?,
            Action::Link => namespace.link(&Path::of_file(file), &checked(&to)?, false)?,
            Action::Remove => {
                let place = namespace.locate(&checked(&to)?, false)?;
                if let Some(entry) = place.entry {
                    is_as_seen(namespace, caller, &place, change.victim)?.then_some(()).ok_or_else(overtaken)?;
                    outcome.destroyed = namespace.remove(&to.path(), entry.is_directory())?;
                }
            }
            Action::Rename => {
                let source = namespace.locate(&checked(&from)?, false)?;
                (source.node()?.id() == file).then_some(()).ok_or_else(overtaken)?;
                let mut target = namespace.locate(&checked(&to)?, false)?;
                if !is_as_seen(namespace, caller, &target, change.victim)? {
                    (target, outcome.note) = place_beside(namespace, &to)?;
                }
                outcome.destroyed = namespace.rename(&source, &target)?;
            }
            Action::SetAttributes => {
                let inode = namespace.find(&Path::of_file(file), false)?;
                let is_held = self.leases.lock().table.get(file, caller.client).is_sole;
                let Attributes { changed, modified, .. } = inode.attributes;
                let is_own_write = inode.last_writer() == Some(caller.client) && changed == modified;
                if !is_held && !is_own_write && changed > change.time {
                    return Err(overtaken());
                }
                // No space was reserved for the few bytes that it can add, and removals may be waiting behind it.
                namespace.transaction.mark_essential();
                namespace.set_attributes(inode, &change.attributes.clone().unwrap_or_default())?;
            }
            Action::Truncate => {
                check_size(change.size)?;
                // Anything else is for the client to settle, with the file's late data.
                let inode = namespace.transaction.get::<Inode>(&Tag::Inode.key(file.0))?;
                let inode =
                    inode.filter(|inode| inode.last_writer() == Some(caller.client)).ok_or_else(Error::lapsed)?;
                namespace.truncate(inode, change.size, Time(change.time))?;
            }
            Action::Release => {
                self.leases.lock().lower(namespace.transaction, file, caller.client, Holding::default());
                if let Some(inode) = namespace.transaction.get::<Inode>(&Tag::Inode.key(file.0))? {
                    namespace.transaction.mark_essential();
                    outcome.destroyed = namespace.reap(&inode)?;
                }
            }
        }
        Ok(outcome)
    }

    /// Returns the note.
    fn make_born(&self, namespace: &mut Namespace, caller: &Caller, change: &Change, to: &Name) -> Result<String> {
        let file = FileId(change.file);
        let kind = Kind::try_from(change.kind).map_err(|_| Error::invalid("the server knows no such kind of file"))?;
        if !was_granted(namespace.transaction, file, change.proof)? {
            return Err(Error::invalid(format!("this store has not granted the number {file}")));
        } else if self.leases.lock().table.count(caller.client) >= 2 * self.config.max_leases {
            return Err(Error::unavailable("the client has too many leases; it must return some"));
        } else if namespace.transaction.get::<Inode>(&Tag::Inode.key(file.0))?.is_some() {
            // It was made before the client was evicted, and how far the queue had got was forgotten.
            return Ok(String::new());
        }
        let (place, note) = match namespace.locate(&checked(to)?, false) {
            Ok(place) if place.entry.is_none() && namespace.is_named(place.directory)? => (place, String::new()),
            Ok(place) if place.entry.is_some() => place_beside(namespace, to)?,
            Err(error) if error.kind() != ErrorKind::Stale => return Err(error),
            _ => place_beside(namespace, &Name { directory: 0, ..to.clone() })?,
        };
        let (ownership, target) = (change.ownership.unwrap_or_default(), change.target.clone());
        let mut inode = namespace.make(&place, Blueprint { file, kind, ownership, target })?;
        // Before the lease is entered, which no abandoned transaction would take back.
        self.check_trail(caller, true)?;
        let (leases, is_file) = (&mut self.leases.lock(), kind == Kind::File);
        if is_file {
            inode.attributes.version = BORN_VERSION;
            self.set_last_writer(leases, namespace.transaction, &mut inode, Some(caller.client));
        }
        let holding =
            Holding { level: if is_file { Level::Write } else { Level::Read }, is_sole: true, ..Holding::default() };
        self.enter(leases, namespace.transaction, caller, &inode, holding);
        Ok(note)
    }
}

fn checked(name: &Name) -> Result<Path> {
    let is_one_name = (1..=MAX_NAME).contains(&name.name.len()) && !name.name.contains(&b'/');
    is_one_name.then(|| name.path()).ok_or_else(|| Error::invalid("a change takes names, not paths"))
}

/// Whether the place holds what the client saw there, and nobody has written that since.
fn is_as_seen(namespace: &Namespace, caller: &Caller, place: &Place, victim: Option<Victim>) -> Result<bool> {
    let (Some(entry), Some(victim)) = (place.entry, victim) else {
        return Ok(place.entry.is_none() && victim.is_none());
    };
    let inode = namespace.transaction.inode(entry.id())?;
    Ok(entry.file == victim.file
        && (inode.attributes.version <= victim.version || inode.last_writer() == Some(caller.client)))
}

/// A free conflict name, and the note that tells of it.
fn place_beside(namespace: &Namespace, taken: &Name) -> Result<(Place, String)> {
    for number in 1..=MOST_CONFLICTS_OF_A_NAME {
        let name = Name { name: conflict_name(&taken.name, number).into(), ..*taken };
        let place = namespace.locate(&name.path(), false)?;
        if place.entry.is_none() {
            let (old, new) = (quoted(&taken.name), quoted(&name.name));
            let lost = if taken.directory == 0 { ", at the top, since its directory is gone" } else { "" };
            return Ok((
                place,
                format!("{old} was changed while this client was away; this client's version is saved as {new}{lost}"),
            ));
        }
    }
    Err(Error::unavailable(format!("there are {MOST_CONFLICTS_OF_A_NAME} conflict copies of a file; remove some")))
}
