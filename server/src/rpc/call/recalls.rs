//! Making the callbacks that a transaction has asked for. All of one recall go out at once.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use futures::future::{join_all, try_join_all};
use spritefs_common::{ClientId, Error, ErrorKind, FileId, Result};
use spritefs_proto::{AnswerRequest, Callback, Demand, Level, Names};

use super::callbacks::call_back;
use super::caller::Caller;
use super::outcome::{DataRecall, LeaseRecall, names_in};
use super::progress::Progress;
use crate::coherence::{Need, Notifier};
use crate::rpc::context::Context;

pub(super) async fn recall_data(
    context: &Context,
    caller: &Caller,
    progress: &mut Progress,
    recalls: Vec<DataRecall>,
) -> Result<()> {
    let send = |&DataRecall { file, holder, demand, is_last_writer }: &DataRecall| {
        call_back(context, caller.client, holder, Callback::of(file, demand), is_last_writer)
    };
    for (answer, recall) in join_all(recalls.iter().map(send)).await.into_iter().zip(&recalls) {
        let report = answer?.and_then(|answer| answer.report);
        if recall.demand == Demand::StopCaching {
            context.coherence.lock().table.note_stopped_caching(recall.file, recall.holder);
        }
        if recall.is_last_writer {
            progress.answers.retain(|(file, _), _| *file != recall.file);
            progress.answers.insert((recall.file, recall.holder), report);
        }
    }
    Ok(())
}

/// The recall of one client's lease of one file.
struct Target {
    file: FileId,
    holder: ClientId,
    demand: Demand,
    /// The entries that are to change, if the file is a directory and the holder is another client.
    names: Vec<Bytes>,
    /// The holder's NVRAM may have changes to the directory.
    needs_data: bool,
    /// It is only a watch or a permission lease, whose recall says nothing of contention.
    is_partial: bool,
}

pub(super) async fn recall_leases(
    context: &Context,
    caller: &Caller,
    progress: &mut Progress,
    recall: LeaseRecall,
) -> Result<()> {
    let (notifier, targets) = begin_waits(context, caller, progress, &recall);
    // One that yields ends the others too, since they may be held up by the same cycle.
    let answers = try_join_all(targets.iter().map(|target| recall_lease(context, caller, notifier, target))).await?;

    let (summary, mut tallies) = (&mut progress.summary, BTreeMap::<FileId, (u64, u64)>::new());
    for (target, answer) in targets.iter().zip(answers).filter(|(target, _)| !target.is_partial) {
        let (holders, uses) = tallies.entry(target.file).or_default();
        (*holders, *uses) = (*holders + 1, *uses + answer.map_or(0, |answer| u64::from(answer.uses)));
    }
    if caller.terms.is_some() {
        let others = targets.iter().filter(|target| target.holder != caller.client);
        summary.grants.contested.extend(others.map(|target| target.file.0));
        summary.grants.contested.dedup();
    }
    let contention = &mut context.coherence.lock().contention;
    for (file, (holders, uses)) in tallies {
        let has_paid = contention.note_recall(file, holders, uses);
        summary.bounced.extend((!has_paid).then_some(file));
    }
    Ok(())
}

fn begin_waits(
    context: &Context,
    caller: &Caller,
    progress: &mut Progress,
    recall: &LeaseRecall,
) -> (Notifier, Vec<Target>) {
    let coherence = &mut *context.coherence.lock();
    let notifier = *progress.notifier.get_or_insert_with(|| coherence.notified.begin());
    let target = |(&(file, holder), &demand): (&(FileId, ClientId), &Demand)| {
        let need = if demand == Demand::Share { Need::Read } else { Need::Change };
        coherence.waiters.begin(&mut progress.awaited, file, need);
        let (held, names) =
            (coherence.table.leases().get(file, holder), BTreeSet::from_iter(names_in(&recall.entries, file)));
        let is_partial = (held.level == Level::Open && !names.is_empty()) || demand == Demand::ForgetPermissions;
        let names =
            names.into_iter().filter(|_| holder != caller.client && demand == Demand::Return).cloned().collect();
        Target { file, holder, demand, names, needs_data: held.is_persistent, is_partial }
    };
    (notifier, recall.demands.iter().map(target).collect())
}

async fn recall_lease(
    context: &Context,
    caller: &Caller,
    notifier: Notifier,
    target: &Target,
) -> Result<Option<AnswerRequest>> {
    let Target { file, holder, demand, ref names, needs_data, .. } = *target;
    let changing = (!names.is_empty()).then(|| Names { names: names.clone() });
    let answer =
        call_back(context, caller.client, holder, Callback { changing, ..Callback::of(file, demand) }, needs_data);
    if demand == Demand::ForgetPermissions {
        return answer.await.inspect(|_| context.coherence.lock().permissions.end(file, holder));
    } else if names.is_empty() {
        return answer.await;
    }
    let may_yield = caller.terms.as_ref().is_some_and(|terms| terms.yields);
    let yielded = || Error::new(ErrorKind::Yielded, "another client's change is waiting for this one to end");
    let wait = context.wait_graph.begin(caller.client, holder, may_yield).ok_or_else(yielded)?;
    context.coherence.lock().notified.add(notifier, file, holder, names);
    tokio::select! {
        biased;
        answer = answer => answer,
        () = wait.until_in_cycle(), if may_yield => Err(yielded()),
    }
}
