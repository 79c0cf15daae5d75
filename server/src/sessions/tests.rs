//! The registry of clients, on a paused clock.

use std::time::Duration;

use spritefs_proto::Callback;

use super::*;
use crate::namespace::Scope;

const A: ClientId = ClientId(1);

fn member() -> Member {
    Member { lease_milliseconds: 1000, ..Member::default() }
}

fn attach(sessions: &Sessions) -> (u64, CallbackStream) {
    sessions
        .begin_session(member(), Attachment { scope: Scope { client: A, ..Scope::default() }, ..Attachment::default() })
}

#[tokio::test(start_paused = true)]
async fn a_new_session_fences_the_last_and_gets_its_unanswered_callbacks() {
    let sessions = Sessions::new(Secrets::new(b"seed", 0));
    let (first, _) = attach(&sessions);
    let _answer =
        sessions.with(A, |session| session.callbacks.send(ClientId(2), Callback { stamp: 7, ..Callback::default() }));
    let (second, mut stream) = attach(&sessions);
    let is_heard = |(token, grant)| sessions.hear_from(token, grant).is_ok();
    assert_eq!([(first, 0), (second, 1), (second, 0)].map(is_heard), [false, false, true]);
    assert_eq!(stream.try_recv().unwrap().unwrap().stamp, 7);
}

#[tokio::test(start_paused = true)]
async fn a_client_that_calls_stays_unless_it_holds_up_the_grace_period() {
    for (reclaims, expected) in [(true, None), (false, Some(7))] {
        let (sessions, mut fenced_at) = (Sessions::new(Secrets::new(b"seed", 0)), None);
        sessions.restore(A, member());
        let (token, _) = attach(&sessions);
        reclaims.then(|| sessions.grace().stop_waiting_for(A));
        assert_eq!(sessions.grace().end_if_due(), reclaims);
        for call in 1..20 {
            tokio::time::advance(Duration::from_millis(900)).await;
            sessions.fence_the_silent();
            fenced_at = fenced_at.or(sessions.hear_from(token, 0).is_err().then_some(call));
        }
        assert_eq!(fenced_at, expected);
        tokio::time::advance(Duration::from_secs(1)).await;
        assert_eq!(sessions.fence_the_silent().len(), 1);
    }
}
