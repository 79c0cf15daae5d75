//! Where leases meet blocks: opening a file under a lease, and what becomes of the blocks when the lease ends.

use spritefs_common::{FileId, Time};
use spritefs_proto::{Attributes, Kind, Lease, Level, Lock, OpenReply, Return, StatReply};

use super::state::Cache;
use super::validity::{self, Unchanged};
use crate::coherence::{Held, Mark, Validation};
use crate::data::Metadata;

/// At most this many files are shared along with their directory, so that their returns fit one message.
const MAX_SHARED_ALONG: usize = 16_384;

pub fn has_write_lease(cache: &Cache, id: FileId) -> bool {
    cache.files.get(id).is_some_and(|file| file.is_leased(true))
}

/// Whether no other client can have a lock that conflicts with this one, or take one without a recall.
pub fn covers_lock(cache: &Cache, id: FileId, lock: &Lock) -> bool {
    cache.leases.get(id).is_some_and(|held| held.level >= lock.level()) && !cache.leases.is(id, Mark::Leaving)
}

/// The file's attributes with this client's writes, if a lease vouches for them.
pub fn attributes(cache: &mut Cache, id: FileId) -> Option<Attributes> {
    let &Held { mut attributes, level, .. } = cache.leases.consult(id)?;
    if level == Level::Write {
        cache.size(id)?;
        cache.blocks.table().metadata(id).apply_to(&mut attributes);
    }
    Some(attributes)
}

pub fn describe(cache: &mut Cache, id: FileId) -> Option<StatReply> {
    let (attributes, held) = (Some(attributes(cache, id)?), cache.leases.get(id)?);
    Some(StatReply {
        attributes,
        target: held.target.clone(),
        extended: held.extended.clone(),
        parent: if held.attributes.kind() == Kind::Directory { held.parent.0 } else { 0 },
        ..StatReply::default()
    })
}

/// Whether describing the file is to its lease's credit. For a directory, a permission lease would mostly have saved the
/// call too, and needs no recall.
pub fn describing_pays(cache: &Cache, id: FileId) -> bool {
    !cache.config.partial_leases || cache.leases.get(id).is_some_and(|held| held.attributes.kind() != Kind::Directory)
}

/// Takes the read leases that the reply to call number `call` has granted.
pub fn take(cache: &mut Cache, leases: &[Lease], call: u64) {
    if leases.iter().any(|lease| lease.sole) {
        plan_review(cache);
    }
    for lease in leases {
        let mut attributes = lease.attributes.unwrap_or_default();
        let id = FileId(attributes.file);
        if lease.level() != Level::Read || !admits(cache, id, lease, call) {
            continue;
        }
        let file = cache.files.get(id);
        let is_ahead =
            |has_changed| has_changed || !cache.is_clean(id) || cache.queue.last_preceding_data(id).is_some();
        if lease.caller_writes && file.is_some_and(|file| is_ahead(file.has_changed_since(call))) {
            cache.blocks.table().metadata(id).apply_to(&mut attributes);
        }
        if cache.leases.take(lease, attributes, cache.config.clock.now()) && file.is_some() {
            cache.blocks.metadata_mut(id).modified = Time(attributes.modified);
        }
    }
}

/// Whether the lease that is held will do for the file's contents, so that an open needs no call.
pub fn use_for_contents(cache: &mut Cache, id: FileId, write: bool) -> bool {
    let Some(&Held { level, attributes, .. }) = cache.leases.consult(id) else { return false };
    if cache.leases.is(id, Mark::Leaving) {
        return false;
    } else if write {
        cache.leases.note_change(id, cache.config.clock.now());
    }
    let has_blocks = cache.blocks.table().has_blocks(id);
    let file = cache.file(id);
    if file.is_leased(write) {
        return true;
    } else if write || level != Level::Read || !file.use_read_lease(attributes.version, has_blocks) {
        return false;
    }
    if cache.is_clean(id) {
        *cache.blocks.metadata_mut(id) = Metadata::of(&attributes);
    }
    true
}

/// Applies an open that gave a lease, unless that has been overtaken. The caller holds the `operation` lock alone.
pub fn apply_open(
    cache: &mut Cache,
    reply: &OpenReply,
    lease: &Lease,
    call: u64,
    unchanged: Option<Unchanged>,
) -> bool {
    let mut attributes = lease.attributes.unwrap_or_default();
    let id = FileId(attributes.file);
    if !admits(cache, id, lease, call) {
        return false;
    }
    let (is_dirty, file) = (cache.is_dirty(id), cache.files.entry(id));
    let Some(validation) = file.validate(reply, call, is_dirty) else { return false };
    file.raise_known_version(attributes.version);
    match validation {
        Validation::Uncached => return false,
        Validation::Current => {}
        Validation::Outdated(cached) => {
            validity::drop_outdated(cache, &reply.attributes.unwrap_or_default(), cached, unchanged)
        }
    }
    let level = cache.leases.get(id).map_or(Level::None, |held| held.level).max(lease.level());
    let file = cache.files.entry(id);
    // What an earlier last writer said of the size may have died with it.
    if file.set_lease(level) == Level::None && !is_dirty && !file.has_changed_since(call) {
        let newest = cache.leases.sole(id).map_or(attributes, |held| held.attributes);
        *cache.blocks.metadata_mut(id) = Metadata::of(&newest);
    }
    cache.blocks.table().metadata(id).apply_to(&mut attributes);
    cache.leases.take(lease, attributes, cache.config.clock.now());
    // The close will need no call.
    cache.leases.credit(id, 1);
    plan_review(cache);
    true
}

/// Lowers the file's lease to a read lease or ends it, and returns what to tell the server. Nothing queued may rely on
/// it.
pub fn give_back(cache: &mut Cache, id: FileId, keeps_reading: bool, stamp: u64) -> Return {
    let level = cache.leases.get(id).map_or(Level::None, |held| held.level);
    let written = (level == Level::Write).then(|| attributes(cache, id)).flatten();
    let keeps = match cache.files.is_open(id) || cache.leases.is(id, Mark::Watched) {
        _ if keeps_reading && level >= Level::Read => Level::Read,
        true => Level::Open,
        false => Level::None,
    };
    let stamp = cache.leases.give_back(id, keeps, stamp, written);
    let mut given = Return { file: id.0, stamp, keeps: keeps.into(), ..Return::default() };
    if let Some(file) = cache.files.get_mut(id) {
        if !keeps_reading {
            given.handles = file.take_handles();
        }
        file.lower_lease(keeps, cache.calls.next());
        given.clean_version = file.clean_version(cache.blocks.table().is_dirty(id));
        cache.mark_for_sweep(id);
    }
    given
}

/// Whether the queue must be sent before the file's lease goes back.
pub fn is_relied_on(cache: &Cache, id: FileId) -> bool {
    let held = cache.leases.get(id);
    held.is_some_and(|held| held.has_unsent_time)
        || cache.queue.last_relying_on(id, held.is_some_and(Held::is_sole_directory)).is_some()
}

/// Whether nothing is in the way of giving the lease back.
pub fn can_spare(cache: &Cache, id: FileId) -> bool {
    cache.leases.get(id).is_some_and(|held| {
        !held.is_suspended()
            && !cache.leases.is(id, Mark::Leaving)
            && !cache.files.is_open(id)
            && (held.level > Level::Open || !cache.leases.is(id, Mark::Watched))
            && !is_relied_on(cache, id)
    })
}

/// Whoever has recalled a directory is likely to go on to its files, so the idle ones are shared along with it.
pub fn share_files_in(cache: &mut Cache, directory: FileId) -> Vec<Return> {
    let listing = cache.leases.get(directory).filter(|held| held.is_sole).and_then(|held| held.listing.as_ref());
    let files = listing.into_iter().flat_map(|listing| listing.nodes()).filter(|(_, node)| !node.is_directory());
    let is_idle = |&id: &FileId| {
        cache.leases.get(id).is_some_and(Held::is_exclusive) && can_spare(cache, id) && cache.is_clean(id)
    };
    let idle = Vec::from_iter(files.map(|(_, node)| node.id()).filter(is_idle).take(MAX_SHARED_ALONG));
    idle.into_iter().map(|id| give_back(cache, id, true, 0)).collect()
}

/// The leases to give back because there are too many.
pub fn surplus(cache: &mut Cache) -> Vec<FileId> {
    cache.leases.surplus(|id| cache.files.get(id).is_some_and(|file| file.is_open_in_programs()))
}

/// The server no longer stands by a borrowed lease, so the next use of the file asks it again.
pub fn doubt(cache: &mut Cache, id: FileId) {
    if cache.leases.get(id).is_some_and(|held| held.is_borrowed) {
        cache.leases.lower(id, if cache.files.is_open(id) { Level::Open } else { Level::None });
        cache.files.get_mut(id).into_iter().for_each(|file| _ = file.set_lease(Level::None));
    }
}

/// The server ends the lease of a file that a queued change destroys, and sends no callback for that.
fn admits(cache: &Cache, id: FileId, lease: &Lease, call: u64) -> bool {
    cache.leases.admits(id, lease, call) && !cache.files.is_late(id) && !cache.queue.destroys(id)
}

fn plan_review(cache: &mut Cache) {
    if cache.config.effective_policy().uses_nvram() {
        cache.leases.plan_review(cache.config.clock.now());
    }
}
