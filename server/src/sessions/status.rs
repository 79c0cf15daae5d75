//! The part of the server's status that tells of its clients, and of who is waiting for whom.

use std::collections::BTreeMap;

use spritefs_common::ClientId;
use spritefs_proto::{Activity, ClientStatus, StatusReply};
use tokio::time::Instant;

use super::session::Session;

/// Of clients and of waits. With names of 1 KiB, the reply still fits a message.
const MAX_LISTED: usize = 1000;

pub fn milliseconds_since(moment: Instant) -> u64 {
    moment.elapsed().as_millis() as u64
}

/// The client's last report, with its dirty data aged since.
fn activity_of(session: &Session) -> Activity {
    let (activity, when) = &session.reported;
    let since = if activity.dirty_bytes > 0 { milliseconds_since(*when) } else { 0 };
    Activity { dirty_milliseconds: activity.dirty_milliseconds.saturating_add(since), ..activity.clone() }
}

pub fn status_of(sessions: &BTreeMap<ClientId, Session>, mut totals: Activity) -> StatusReply {
    let mut status = StatusReply { client_count: sessions.len() as u64, ..StatusReply::default() };
    // Those with a lease come first, so that a long list of the dead hides none.
    let by_lapse = |lapsed| sessions.iter().filter(move |(_, session)| session.member.lapsed == lapsed);
    for (client, session) in by_lapse(false).chain(by_lapse(true)) {
        let activity = activity_of(session);
        totals.add_dirty(&activity);
        status.lapsed_count += u64::from(session.member.lapsed);
        let waits = session.callbacks.waits(*client);
        status.wait_count += waits.len() as u64;
        status.waits.extend(waits.take(MAX_LISTED - status.waits.len()));
        status.clients.extend((status.clients.len() < MAX_LISTED).then(|| ClientStatus {
            number: client.0,
            name: session.member.name.clone(),
            lapsed: session.member.lapsed,
            retains: session.member.retains,
            silent_milliseconds: milliseconds_since(session.heard),
            open_files: 0,
            leases: 0,
            activity: Some(activity),
        }));
    }
    StatusReply { activity: Some(totals), ..status }
}
