//! RecallTree: moving the leases of many files to the caller in one exchange with each holder.
//!
//! The server surveys the tree outwards from where the caller has met a conflict, sends each holder one callback for
//! all that it has there, and then grants what has become free. Each step is a short transaction of its own, so the
//! tree may change in between. That does no harm, because every grant is checked as any other is.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use futures::future::join_all;
use prost::Message;
use spritefs_common::limits::MAX_TREE_LEASES;
use spritefs_common::{ClientId, Error, ErrorKind, FileId, Result};
use spritefs_proto::{
    Callback, Demand, Kind, Level, RecallBatch, RecallTreeReply, RecallTreeRequest, TreeCursor, TreeUse,
};
use tokio::time::timeout;

use super::call::{Call, Txn, call_back};
use super::grants;
use crate::namespace;
use crate::store::Attempt;

/// How many entries one transaction looks at, at the least and at the most.
const PAGE_SIZES: (usize, usize) = (16, 256);
/// For each lease that is asked for, a survey passes over at most this many that the caller has already.
const VISITS_PER_LEASE: usize = 16;
/// The caller may need nothing of a holder, so it waits only this part of a lease's term for one that is silent.
const WAITED_SHARE: u32 = 4;

pub async fn recall(call: &mut Call<'_>, request: RecallTreeRequest) -> Result<RecallTreeReply> {
    let purpose = TreeUse::try_from(request.purpose).map_err(|_| Error::invalid("the server knows no such purpose"))?;
    if call.caller.terms.is_none() || (purpose == TreeUse::Remove && !call.caller.queues()) {
        return Err(Error::invalid(
            "a tree is recalled in a Leased call with terms, and removed by a client that queues",
        ));
    }
    let way_up = call.view(|txn| way_up(txn, FileId(request.file)))?;
    let mut survey = Survey::new(&way_up, request.cursor.unwrap_or_default(), request.leases.min(MAX_TREE_LEASES));
    while let Some((directory, after, most)) = survey.next_page() {
        survey.take(call.view(|txn| look_at(txn, purpose, directory, after.clone(), most))?);
    }
    let ask = |(holder, files)| ask_holder(call, purpose, holder, RecallBatch { files, bytes: request.bytes });
    join_all(survey.holders.into_iter().map(ask)).await;
    let gained = grant(call, purpose, &survey.pages)?;
    Ok(RecallTreeReply { cursor: Some(survey.cursor), gained })
}

/// The file's directory, or the file itself if it is one, and then all above that up to the caller's root.
fn way_up(txn: &Txn, file: FileId) -> Attempt<Vec<FileId>> {
    let (scope, mut way) = (txn.caller.scope(), Vec::new());
    let inode = scope.inode(&txn.store, file)?;
    let start = if inode.kind() == Kind::Directory { file } else { FileId(inode.parent) };
    if !namespace::lies_within(&txn.store, start, scope.root, |directory| way.push(directory))? {
        return Err(Error::new(ErrorKind::Stale, format!("file {file} no longer exists")).into());
    }
    way.push(scope.root);
    Ok(way)
}

/// What one transaction has found in a directory.
#[derive(Default)]
struct SurveyedPage {
    directory: FileId,
    after: Bytes,
    entries: usize,
    /// The last name, if more follow.
    through: Option<Bytes>,
    subdirectories: Vec<FileId>,
    /// How many leases the caller lacks here.
    lacking: usize,
    /// Who is in the way of which of them.
    in_way: BTreeSet<(ClientId, FileId)>,
}

/// Chooses the pages to look at: the first directory, its subtree, and then the rest of each tree above it in turn.
#[derive(Default)]
struct Survey {
    /// The directory under way, and the name to go on after.
    current: Option<(FileId, Bytes)>,
    /// Its subdirectories so far.
    found: Vec<FileId>,
    /// The directories still to be looked at, the next one last.
    pending: Vec<FileId>,
    seen: BTreeSet<FileId>,
    descends: bool,
    leases_left: usize,
    visits_left: usize,
    /// The pages in which the caller lacks anything.
    pages: Vec<SurveyedPage>,
    holders: BTreeMap<ClientId, Vec<u64>>,
    cursor: TreeCursor,
}

impl Survey {
    fn new(way_up: &[FileId], last: TreeCursor, leases: u32) -> Survey {
        let (start, earlier) = (way_up[0], BTreeSet::from_iter(&last.ancestors));
        let top = way_up.iter().position(|directory| earlier.contains(&directory.0)).unwrap_or(0);
        let after = if last.directory == start.0 { last.after } else { Bytes::new() };
        let ancestors = way_up[top..].iter().map(|directory| directory.0).collect();
        Survey {
            current: Some((start, after)),
            pending: way_up[1..=top].iter().rev().copied().collect(),
            seen: way_up[..=top].iter().copied().collect(),
            // Work on the files of one directory says nothing of its subdirectories.
            descends: top > 0 || ![0, start.0].contains(&last.directory),
            leases_left: leases as usize,
            visits_left: leases as usize * VISITS_PER_LEASE,
            cursor: TreeCursor { ancestors, directory: start.0, after: Bytes::new() },
            ..Survey::default()
        }
    }

    fn next_page(&mut self) -> Option<(FileId, Bytes, usize)> {
        let (directory, after) = self.current.take().or_else(|| Some((self.pending.pop()?, Bytes::new())))?;
        let most = self.leases_left.clamp(PAGE_SIZES.0, PAGE_SIZES.1);
        (self.leases_left > 0 && self.visits_left > 0).then_some((directory, after, most))
    }

    fn take(&mut self, mut page: SurveyedPage) {
        self.leases_left = self.leases_left.saturating_sub(page.lacking);
        self.visits_left = self.visits_left.saturating_sub(1 + page.entries);
        for (holder, file) in std::mem::take(&mut page.in_way) {
            self.holders.entry(holder).or_default().push(file.0);
        }
        if page.directory.0 == self.cursor.directory {
            self.cursor.after = page.through.clone().unwrap_or_default();
        }
        self.current = page.through.take().map(|last| (page.directory, last));
        self.found.extend(page.subdirectories.drain(..).filter(|_| self.descends));
        if self.current.is_none() {
            // Those that follow the one that the survey has come up from go first, since the others may be done.
            let came_from = self.found.iter().position(|directory| self.seen.contains(directory));
            self.found.rotate_left(came_from.unwrap_or(0));
            self.pending.extend(self.found.drain(..).rev().filter(|directory| self.seen.insert(*directory)));
        }
        self.pages.extend((page.lacking > 0).then_some(page));
    }
}

fn lacks(txn: &Txn, purpose: TreeUse, file: FileId) -> bool {
    let held = txn.held(file);
    match purpose {
        TreeUse::List => held.level < Level::Read,
        TreeUse::Read => held.level < Level::Read || held.is_borrowed,
        TreeUse::Remove => !held.is_sole,
    }
}

/// A contended directory looks empty, since no leases are granted in it.
fn look_at(txn: &Txn, purpose: TreeUse, directory: FileId, after: Bytes, most: usize) -> Attempt<SurveyedPage> {
    let (is_contended, scope) = (|file| txn.coherence.contention.is_contended(file), txn.caller.scope());
    let mut surveyed = SurveyedPage { directory, after, ..SurveyedPage::default() };
    if is_contended(directory) || scope.below.contains_key(&directory) {
        return Ok(surveyed);
    }
    let page = namespace::page(&txn.store, directory, &surveyed.after, most)?;
    let mut wanted = vec![directory];
    for entry in &page.entries {
        if entry.kind() == Kind::Directory { &mut surveyed.subdirectories } else { &mut wanted }
            .push(FileId(entry.file));
    }
    wanted.retain(|file| lacks(txn, purpose, *file) && !is_contended(*file));
    txn.store.require_inodes(wanted.iter().copied())?;
    for &file in &wanted {
        let holders = txn.coherence.table.leases().holders(file);
        let holders =
            holders.filter(|(_, held)| purpose == TreeUse::Remove || held.is_exclusive()).map(|(holder, _)| holder);
        let writer =
            txn.store.find_inode(file)?.and_then(|inode| inode.last_writer()).filter(|_| purpose != TreeUse::List);
        surveyed
            .in_way
            .extend(holders.chain(writer).filter(|holder| *holder != txn.caller.client).map(|holder| (holder, file)));
    }
    let through = page.entries.last().filter(|_| page.more).map(|last| last.name.clone());
    Ok(SurveyedPage { entries: page.entries.len(), through, lacking: wanted.len(), ..surveyed })
}

/// Whatever goes wrong, the holder merely keeps its leases.
async fn ask_holder(call: &Call<'_>, purpose: TreeUse, holder: ClientId, batch: RecallBatch) {
    let (context, waiter) = (call.context, call.caller.client);
    if context.sessions.with(holder, |session| session.takes_batches()) != Some(true) {
        return;
    }
    let demand = if purpose == TreeUse::Remove { Demand::Return } else { Demand::Share };
    let callback = Callback { batch: Some(batch), ..Callback::of(FileId(0), demand) };
    let answer = timeout(context.config.lease / WAITED_SHARE, call_back(context, waiter, holder, callback, false));
    if demand == Demand::Share {
        _ = answer.await;
    } else if let Some(wait) = context.wait_graph.begin(waiter, holder, true) {
        // The holder's kernel needs its directories' locks to let go of their names.
        tokio::select! {
            biased;
            _ = answer => {}
            () = wait.until_in_cycle() => {}
        }
    }
}

/// Returns how many of the leases that the caller lacked it now has.
fn grant(call: &mut Call, purpose: TreeUse, pages: &[SurveyedPage]) -> Result<u32> {
    let (mut bytes, mut gained) = (0, 0);
    for SurveyedPage { directory, after, entries, .. } in pages {
        let granted = call.transact(|txn| {
            let was_lacking = lacks(txn, purpose, *directory);
            // A borrowed lease is not worth sending again while its writer still keeps data.
            let is_wanted = |txn: &Txn, file| {
                lacks(txn, purpose, file) && !(txn.held(file).is_borrowed && txn.coherence.table.dirty(file).is_some())
            };
            let page = (*directory, after, PAGE_SIZES.0.max(*entries));
            let leases = grants::grant_page(txn, page, purpose == TreeUse::Remove, bytes, is_wanted)?;
            let files = leases.iter().map(|lease| FileId(lease.attributes.unwrap_or_default().file));
            let gained = files.filter(|file| (was_lacking || file != directory) && !lacks(txn, purpose, *file)).count();
            Ok((leases, gained))
        });
        let (leases, gained_here) = match granted {
            Err(error) if error.kind() == ErrorKind::Stale => continue,
            granted => granted?,
        };
        (bytes, gained) = (bytes + leases.iter().map(Message::encoded_len).sum::<usize>(), gained + gained_here as u32);
        call.summary().grants.leases.extend(leases);
    }
    Ok(gained)
}
