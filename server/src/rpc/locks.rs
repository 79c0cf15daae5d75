//! Lock: setting a client's advisory locks on a file, testing for a conflict, and waiting for one to end.

use spritefs_common::limits::MAX_STRETCHES;
use spritefs_common::{Error, FileId, Result};
use spritefs_proto::{Level, LockReply, LockRequest};
use tokio::time::{Instant, timeout_at};

use super::call::{Call, Outcome, Txn};
use super::context::Context;
use crate::coherence::{Access, Coherence, LockWait, Verdict, leases_in_way};
use crate::store::{Attempt, Intent};

/// Keeps a wait in the table that deadlocks are found in, until it is dropped.
struct Waiting<'a>(&'a Context, u64);

impl Waiting<'_> {
    fn begin(context: &Context, wait: LockWait) -> Waiting<'_> {
        let Coherence { table, lock_waits, .. } = &mut *context.coherence.lock();
        let (number, concerns_others) = lock_waits.begin(wait, table.locks());
        if concerns_others {
            context.unlocked.notify_waiters();
        }
        Waiting(context, number)
    }

    fn verdict(&self) -> Verdict {
        self.0.coherence.lock().lock_waits.verdict(self.1)
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.coherence.lock().lock_waits.end(self.1);
    }
}

/// Only a test waits or recalls. While a client sets locks it cannot change them, and a recall would need it to.
pub async fn lock(call: &mut Call<'_>, request: LockRequest) -> Result<LockReply> {
    let context = call.context;
    let (deadline, mut waiting) = (Instant::now() + context.config.lease / 2, None);
    loop {
        let unlocked = context.unlocked.notified();
        let reply = call.run(Intent::Read, |txn| try_lock(txn, &request)).await?;
        let Some(wanted) = request.test.filter(|_| reply.conflict.is_some() && request.waits) else { return Ok(reply) };
        if waiting.is_none() && !request.holding.is_empty() {
            let (client, file, holding) = (call.caller.client, FileId(request.file), request.holding.clone());
            waiting = Some(Waiting::begin(context, LockWait { client, file, wanted, holding }));
        }
        match waiting.as_ref().map(Waiting::verdict) {
            Some(Verdict::Deadlocked) => return Ok(LockReply { deadlock: true, ..reply }),
            Some(Verdict::MustAskAgain) => return Ok(reply),
            _ if timeout_at(deadline, unlocked).await.is_err() => return Ok(reply),
            _ => {}
        }
    }
}

fn try_lock(txn: &mut Txn, request: &LockRequest) -> Attempt<Outcome<LockReply>> {
    let (file, client, table) = (FileId(request.file), txn.caller.client, &mut txn.coherence.table);
    let wanted = request.test.as_ref().map_or(&request.locks[..], std::slice::from_ref);
    if wanted.len().max(request.holding.len()) > MAX_STRETCHES {
        return Err(Error::invalid(format!("a client can hold {MAX_STRETCHES} locks on a file")).into());
    } else if !wanted.is_empty() && !table.holds(file, client, Level::Open) {
        return Err(Error::lapsed().into());
    }
    let mut reply = LockReply { conflict: table.locks().conflict(file, client, wanted), ..LockReply::default() };
    if reply.conflict.is_none() {
        match Outcome::recall_leases(file, leases_in_way(table, file, client, Access::Lock(wanted))) {
            Some(recall) if request.test.is_some() => return Ok(recall),
            Some(_) => reply.needs_test = true,
            None if request.test.is_some() => {}
            None => table.locks_mut().replace(file, client, wanted).map(|()| txn.context.unlocked.notify_waiters())?,
        }
    }
    Ok(Outcome::Done(reply))
}
