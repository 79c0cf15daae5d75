//! What clients have reported of themselves, and who is waiting for whom.

use spritefs_common::ClientId;
use spritefs_proto::{Activity, CAUSES, ClientStatus, FETCHES, StatusReply, Wait};
use tokio::time::Instant;

use super::{Session, Sessions};

/// Of clients and of waits. With names of 1 KiB, the reply still fits a message.
const MOST_LISTED: usize = 1000;

fn milliseconds_since(moment: Instant) -> u64 {
    moment.elapsed().as_millis() as u64
}

impl Session {
    fn activity(&self) -> Activity {
        let (activity, when) = &self.reported;
        let since = if activity.dirty_bytes > 0 { milliseconds_since(*when) } else { 0 };
        Activity { dirty_milliseconds: activity.dirty_milliseconds.saturating_add(since), ..activity.clone() }
    }
}

impl Sessions {
    pub fn note_activity(&self, client: ClientId, activity: Option<Activity>) {
        let roll = &mut *self.roll.lock();
        let Some((mut new, session)) = activity.zip(roll.sessions.get_mut(&client)) else { return };
        new.to_server.resize(CAUSES.len(), 0);
        new.from_server.resize(FETCHES.len(), 0);
        roll.totals.add_growth(&session.reported.0, &new);
        session.reported = (new, Instant::now());
    }

    pub fn status(&self) -> StatusReply {
        let roll = self.roll.lock();
        let (mut totals, mut status) = (roll.totals.clone(), StatusReply::default());
        // Those with a lease come first, so that a long list of the dead hides none.
        let by_lapse = |lapsed| roll.sessions.iter().filter(move |(_, session)| session.member.lapsed == lapsed);
        for (client, session) in by_lapse(false).chain(by_lapse(true)) {
            let activity = session.activity();
            totals.add_dirty(&activity);
            status.lapsed_count += u64::from(session.member.lapsed);
            status.wait_count += session.waiting.len() as u64;
            let waits = session.waiting.values().map(|waiting| Wait {
                waiter: waiting.waiter.0,
                holder: client.0,
                file: waiting.callback.file,
                demand: waiting.callback.demand,
                milliseconds: milliseconds_since(waiting.since),
            });
            status.waits.extend(waits.take(MOST_LISTED - status.waits.len()));
            status.clients.extend((status.clients.len() < MOST_LISTED).then(|| ClientStatus {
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
        StatusReply {
            uptime_milliseconds: milliseconds_since(self.started),
            in_grace: self.is_in_grace(),
            client_count: roll.sessions.len() as u64,
            activity: Some(totals),
            ..status
        }
    }
}
