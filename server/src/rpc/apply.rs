//! Apply: making the changes that a client has queued. Each is one transaction, and says what the client expected to
//! find.
//!
//! Under an unbroken lease it finds just that. After a lapse another client may have been in the way: a name that is
//! taken gives way to `NAME.conflict-N`, and a change that would undo the other's work is left out.

use spritefs_common::limits::{MAX_NAME, MAX_STEPS};
use spritefs_common::text::quoted;
use spritefs_common::{Error, ErrorKind, FileId, Result, Time};
use spritefs_proto::step::Step;
use spritefs_proto::walk::Place;
use spritefs_proto::{
    Action, ApplyReply, ApplyRequest, Attributes, BORN_VERSION, Change, Kind, Level, Name, Path, Victim, conflict_name,
};

use super::call::{Call, Outcome, Txn, discard};
use super::{changes, grants, leases, patches, reservations, returns, versions};
use crate::coherence::Held;
use crate::namespace::{Destroyed, NewFile, contents};
use crate::store::schema::{Applied, Tag};
use crate::store::{Attempt, Intent};

const MAX_CONFLICTS_OF_A_NAME: u32 = 1000;

/// What a change did.
#[derive(Default)]
struct Effect {
    /// Tells the client's user of a conflict.
    note: String,
    destroyed: Option<Destroyed>,
}

pub async fn apply(call: &mut Call<'_>, mut request: ApplyRequest) -> Result<ApplyReply> {
    if request.steps.len() > MAX_STEPS {
        return Err(Error::invalid(format!("an Apply has at most {MAX_STEPS} steps")));
    }
    patches::expand(call, request.writes_mut())?;
    let mut reply = ApplyReply::default();
    for step in request.steps {
        // What is done is told before any wait, since those who are waited for may be waiting for that.
        match apply_step(call, step.step, reply.done == 0).await {
            Ok(Some(note)) => (reply.done, reply.note) = (reply.done + 1, note),
            Ok(None) => return Ok(reply),
            Err(error) if error.kind() == ErrorKind::Disconnected => return Err(error),
            Err(error) => return Ok(ApplyReply { fault: Some(error.into()), ..reply }),
        }
        call.caller.observer.must_await(u64::MAX);
        if !reply.note.is_empty() {
            return Ok(reply);
        }
    }
    let destroyed = returns::take_back(call, &request.returns, None)?;
    returns::discard_all(call.context, destroyed).await.map(|()| reply)
}

/// Returns its note, or `None` if it would have had to wait.
async fn apply_step(outer: &Call<'_>, step: Option<Step>, may_wait: bool) -> Result<Option<String>> {
    let step = step.ok_or_else(|| Error::invalid("a step must be a change or a write"))?;
    let (sequence, victim) = match &step {
        Step::Change(change) => (outer.caller.header.sequence, change.victim.filter(|victim| !victim.survives)),
        Step::Write(write) => (write.call.unwrap_or_default().sequence, None),
    };
    let call = &mut Call::new(outer.context, outer.caller.step(sequence, victim.map(|victim| FileId(victim.file))));
    let note = match step {
        Step::Change(change) => apply_change(call, &change, may_wait).await,
        Step::Write(write) => changes::write(call, write).await.map(|_| Some(String::new())),
    };
    outer.caller.observer.must_share(call.caller.observer.shares());
    note
}

async fn apply_change(call: &mut Call<'_>, change: &Change, may_wait: bool) -> Result<Option<String>> {
    let body = |txn: &mut Txn| once_in_order(txn, change, |txn| make_change(txn, change)).map(Outcome::Done);
    let outcome = match may_wait {
        true => call.run(Intent::Write(0), body).await.map(Outcome::Done),
        false => call.attempt(Intent::Write(0), body),
    };
    let Effect { note, destroyed } = match outcome {
        Ok(Outcome::Done(effect)) => effect,
        Ok(_) => return Ok(None),
        Err(error) if is_refusal(&error) => call.transact(|txn| {
            once_in_order(txn, change, |_| Ok(Effect { note: left_out(change, &error), destroyed: None }))
        })?,
        Err(error) => return Err(error),
    };
    reservations::spend(call, change.reserved);
    discard(call.context, call.caller.client, destroyed).await.map(|()| Some(note))
}

/// The store has the number of the client's last change, so none is made twice.
fn once_in_order(txn: &mut Txn, change: &Change, make: impl FnOnce(&mut Txn) -> Attempt<Effect>) -> Attempt<Effect> {
    let key = Tag::Applied.key(txn.caller.client.0);
    let applied: Applied = txn.store.get(&key)?.unwrap_or_default();
    if change.number <= applied.number {
        return Ok(Effect {
            note: if change.number == applied.number { applied.note } else { String::new() },
            destroyed: None,
        });
    }
    txn.now = Time(change.time);
    reservations::apply_credit(txn, change.reserved);
    let newer = changed_since(txn, change)?;
    let effect = make(txn)?;
    newer.iter().try_for_each(|before| keep_newer_times(txn, before))?;
    if txn.store.is_empty() {
        txn.store.mark_essential();
    }
    txn.store.put(key, &Applied { number: change.number, note: effect.note.clone() });
    txn.store.mark_promised();
    Ok(effect)
}

/// Of the files whose names a late change touches, those that another client has changed since it was queued.
fn changed_since(txn: &Txn, change: &Change) -> Attempt<Vec<Attributes>> {
    let directories = [&change.from, &change.to].into_iter().flatten().map(|name| name.directory);
    let files = [change.file].into_iter().chain(change.victim.map(|victim| victim.file));
    let touched = directories.chain(files).filter(|file| *file != 0 && change.to.is_some()).map(FileId);
    let mut newer = Vec::new();
    for file in touched.filter(|file| !txn.held(*file).is_sole) {
        newer.extend(
            txn.store.find_inode(file)?.map(|inode| inode.attributes).filter(|found| found.changed > change.time),
        );
    }
    Ok(newer)
}

/// A time that went back would hide the other client's work from the late changes that follow, and from builds.
fn keep_newer_times(txn: &mut Txn, before: &Attributes) -> Attempt<()> {
    if let Some(mut inode) =
        txn.store.find_inode(FileId(before.file))?.filter(|now| now.attributes.changed < before.changed)
    {
        inode.attributes.changed = before.changed.saturating_add(1);
        inode.attributes.modified = inode.attributes.modified.max(before.modified);
        txn.store.put_inode(&inode);
    }
    Ok(())
}

fn make_change(txn: &mut Txn, change: &Change) -> Attempt<Effect> {
    let (file, client, mut effect) = (FileId(change.file), txn.caller.client, Effect::default());
    let action = Action::try_from(change.action).map_err(|_| Error::invalid("the server knows no such action"))?;
    let (from, to) = (change.from.clone().unwrap_or_default(), change.to.clone().unwrap_or_default());
    match action {
        Action::Make => effect.note = make_file(txn, change, &to)?,
        Action::Link => txn.namespace().link(&Path::of_file(file), &checked(&to)?, false)?,
        Action::Remove => {
            let place = txn.namespace().locate(&checked(&to)?, false)?;
            if let Some(entry) = place.entry {
                is_as_seen(txn, &place, change.victim)?.then_some(()).ok_or_else(overtaken)?;
                effect.destroyed = txn.namespace().remove(&to.path(), entry.is_directory())?;
            }
        }
        Action::Rename => {
            let source = txn.namespace().locate(&checked(&from)?, false)?;
            (source.node()?.id() == file).then_some(()).ok_or_else(overtaken)?;
            let mut target = txn.namespace().locate(&checked(&to)?, false)?;
            if !is_as_seen(txn, &target, change.victim)? {
                (target, effect.note) = place_beside(txn, &to)?;
            }
            effect.destroyed = txn.namespace().rename(&source, &target)?;
        }
        Action::SetAttributes => {
            let inode = txn.namespace().find(&Path::of_file(file), false)?;
            let Attributes { changed, modified, .. } = inode.attributes;
            let is_own_write = inode.last_writer() == Some(client) && changed == modified;
            if !txn.held(file).is_sole && !is_own_write && changed > change.time {
                return Err(overtaken().into());
            }
            // No space was reserved for the few bytes that it can add, and removals may be waiting behind it.
            txn.store.mark_essential();
            txn.namespace().set_attributes(inode, &change.attributes.clone().unwrap_or_default())?;
        }
        Action::Truncate => {
            changes::check_size(change.size)?;
            // Anything else is for the client to settle, with the file's late data.
            let inode = txn.store.find_inode(file)?.filter(|inode| inode.last_writer() == Some(client));
            contents::truncate(&mut txn.store, inode.ok_or_else(Error::lapsed)?, change.size, Time(change.time))?;
        }
        Action::Release => {
            leases::lower(txn, file, client, Held::default());
            effect.destroyed = txn.reap(file)?;
        }
    }
    Ok(effect)
}

/// Makes a file that the client has numbered, and gives it the sole lease. Returns the note.
fn make_file(txn: &mut Txn, change: &Change, to: &Name) -> Attempt<String> {
    let (file, client) = (FileId(change.file), txn.caller.client);
    let kind = Kind::try_from(change.kind).map_err(|_| Error::invalid("the server knows no such kind of file"))?;
    if !grants::is_granted_number(&txn.store, file, change.proof)? {
        return Err(Error::invalid(format!("this store has not granted the number {file}")).into());
    } else if txn.coherence.table.leases().count(client) >= 2 * txn.context.config.max_leases {
        return Err(Error::unavailable("the client has too many leases; it must return some").into());
    } else if txn.store.find_inode(file)?.is_some() {
        // It was made before the client was evicted, and how far the queue had got was forgotten.
        return Ok(String::new());
    }
    let located = txn.namespace().locate(&checked(to)?, false);
    let (place, note) = match located {
        Ok(place) if place.entry.is_none() && txn.namespace().is_named(place.directory)? => (place, String::new()),
        Ok(place) if place.entry.is_some() => place_beside(txn, to)?,
        Err(abort) if !abort.is(ErrorKind::Stale) => return Err(abort),
        _ => place_beside(txn, &Name { directory: 0, ..to.clone() })?,
    };
    let (ownership, target) = (change.ownership.unwrap_or_default(), change.target.clone());
    let mut inode = txn.namespace().make(&place, NewFile { file, kind, ownership, target })?;
    if kind == Kind::File {
        inode.attributes.version = BORN_VERSION;
        versions::set_last_writer(txn, &mut inode, Some(client));
    }
    leases::give(txn, &inode, if kind == Kind::File { Level::Write } else { Level::Read }, true, 0);
    Ok(note)
}

fn checked(name: &Name) -> Result<Path> {
    let is_one_name = (1..=MAX_NAME).contains(&name.name.len()) && !name.name.contains(&b'/');
    is_one_name.then(|| name.path()).ok_or_else(|| Error::invalid("a change takes names, not paths"))
}

/// Whether the place holds what the client saw there, and nobody has written that since.
fn is_as_seen(txn: &Txn, place: &Place, victim: Option<Victim>) -> Attempt<bool> {
    let (Some(entry), Some(victim)) = (place.entry, victim) else {
        return Ok(place.entry.is_none() && victim.is_none());
    };
    let inode = txn.store.inode(entry.id())?;
    Ok(entry.file == victim.file
        && (inode.attributes.version <= victim.version || inode.last_writer() == Some(txn.caller.client)))
}

/// A free conflict name, and the note that tells of it.
fn place_beside(txn: &mut Txn, taken: &Name) -> Attempt<(Place, String)> {
    for number in 1..=MAX_CONFLICTS_OF_A_NAME {
        let name = Name { name: conflict_name(&taken.name, number).into(), ..*taken };
        let place = txn.namespace().locate(&name.path(), false)?;
        if place.entry.is_none() {
            let (old, new) = (quoted(&taken.name), quoted(&name.name));
            let lost = if taken.directory == 0 { ", at the top, since its directory is gone" } else { "" };
            let note =
                format!("{old} was changed while this client was away; this client's version is saved as {new}{lost}");
            return Ok((place, note));
        }
    }
    Err(Error::unavailable(format!("there are {MAX_CONFLICTS_OF_A_NAME} conflict copies of a file; remove some"))
        .into())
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
