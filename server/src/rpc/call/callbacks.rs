//! Calling a client back, and waiting for its answer or for its lease to lapse.

use std::sync::atomic::Ordering;

use spritefs_common::text::quoted;
use spritefs_common::{ClientId, Error, Result};
use spritefs_proto::{AnswerRequest, Callback, Demand};
use tokio::time::{Instant, timeout_at};

use crate::namespace::Destroyed;
use crate::rpc::context::Context;
use crate::sessions::Session;

/// `needs_data` says that the holder may have changes of the file, and that the waiter cannot do without them.
/// There is no answer if the holder has nothing to give back: it is gone, or what it held lapsed with its lease.
pub async fn call_back(
    context: &Context,
    waiter: ClientId,
    holder: ClientId,
    callback: Callback,
    needs_data: bool,
) -> Result<Option<AnswerRequest>> {
    context.syncer.await_shipped(0).await?;
    let (stamp, deadline) = (context.numbers.new_stamp(), Instant::now() + context.config.patience());
    let callback = Callback { stamp, own_call: waiter == holder, ..callback };
    let send = |session: &mut Session| {
        let may_answer = !session.member().lapsed || (session.member().retains && needs_data);
        may_answer.then(|| session.callbacks.send(waiter, callback.clone()))
    };
    while let Some(answer) = context.sessions.with(holder, send).flatten() {
        context.counts.callbacks[callback.demand() as usize].fetch_add(1, Ordering::Relaxed);
        match timeout_at(deadline, answer).await {
            Ok(Ok(answer)) if answer.failure.is_empty() => return Ok(Some(answer)),
            Ok(Ok(answer)) => return Err(give_up(context, holder, stamp, Some(answer.failure))),
            Ok(Err(_lapsed)) => {}
            Err(_) => return Err(give_up(context, holder, stamp, None)),
        }
    }
    Ok(None)
}

/// Withdraws the callback, and returns an error that names the holder.
fn give_up(context: &Context, holder: ClientId, stamp: u64, failure: Option<String>) -> Error {
    let why = context.sessions.with(holder, |session| {
        session.callbacks.withdraw(stamp);
        let name = session.describe(holder);
        match failure {
            Some(failure) => format!("{name} holds this file and cannot give it back: {}", quoted(failure)),
            None if session.member().lapsed => format!(
                "{name} is silent, and may hold changes to this file or directory in its NVRAM. Start it again, or run \
                 `spritefs recover` on its NVRAM file; `spritefs evict {holder}` gives up on that data"
            ),
            None => format!("{name} holds this file and does not answer"),
        }
    });
    Error::unavailable(why.unwrap_or_else(|| "a client has just left; try again".into()))
}

/// Has the last writers of destroyed files drop their dirty data. The destroyer itself learns of it from its reply.
pub async fn discard(context: &Context, destroyer: ClientId, files: impl IntoIterator<Item = Destroyed>) -> Result<()> {
    for Destroyed { file, last_writer } in files {
        if ![destroyer, ClientId(0)].contains(&last_writer) {
            // A crash must not bring back a file whose data has been thrown away.
            context.syncer.sync_all()?;
            // If this fails, the writer finds out when it tries to write back.
            _ = call_back(context, destroyer, last_writer, Callback::of(file, Demand::Discard), false).await;
        }
    }
    Ok(())
}
