//! The fuser adapter. It only translates: `requests` on the way in, and `replies` on the way out.
//!
//! A request is begun on the thread that read it. Most are answered from the cache, and never leave that thread.

mod replies;
mod requests;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Waker};

use fuser::{Errno, Request};
use replies::{Answer, Refusable};
use tokio::runtime::Handle;

use crate::NodeId;
use crate::caller::{Caller, EndedBy};
use crate::failure::Outcome;
use crate::posix::FileSystem;

#[derive(Clone)]
pub struct Adapter {
    pub file_system: Arc<FileSystem>,
    pub runtime: Handle,
    /// Set before the last write-back. Nothing succeeds after it, so nothing that has succeeded is left behind.
    pub is_closed: Arc<AtomicBool>,
}

/// What matters about a request if it has to wait.
#[derive(Clone, Copy)]
struct Stakes {
    /// Whose names or pages the kernel holds locked for it. 0 is none.
    locked: [NodeId; 2],
    changes: bool,
    ended_by: EndedBy,
}

impl Stakes {
    const NONE: Stakes = Stakes { locked: [0; 2], changes: false, ended_by: EndedBy::Interrupt };
    const ON_OPEN_FILE: Stakes = Stakes { ended_by: EndedBy::Death, ..Stakes::NONE };

    fn changing(one: NodeId, other: NodeId) -> Stakes {
        Stakes { locked: [one, other], changes: true, ended_by: EndedBy::Death }
    }
}

impl Adapter {
    fn serve<R, T, F>(
        &self,
        request: &Request,
        stakes: Stakes,
        reply: R,
        work: impl FnOnce(Arc<FileSystem>, Caller) -> F,
    ) where
        R: Refusable + Send + 'static,
        T: Answer<R> + Send + 'static,
        F: Future<Output = Outcome<T>> + Send + 'static,
    {
        let (user, group) = (request.uid().unwrap_or(u32::MAX), request.gid().unwrap_or(u32::MAX));
        let (caller, _runtime) = (Caller { thread: request.pid(), user, group }, self.runtime.enter());
        self.file_system.requests.fetch_add(1, Ordering::Relaxed);
        if self.is_closed.load(Ordering::SeqCst) {
            return reply.refuse(Errno::ENOTCONN);
        }
        let mut work = Box::pin(work(self.file_system.clone(), caller));
        if let Poll::Ready(outcome) = work.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
            return self.answer(caller, outcome, reply);
        }
        let adapter = self.clone();
        tokio::spawn(async move {
            let waiting = adapter.file_system.kernel.waiting(stakes.locked);
            tokio::select! {
                biased;
                outcome = &mut work => return adapter.answer(caller, outcome, reply),
                () = caller.gives_up(stakes.ended_by) => reply.refuse(Errno::EINTR),
            }
            drop(waiting);
            // The client's calls must run to their end, and the kernel will not hear how this one went.
            if let Ok(unheard) = work.await {
                unheard.take_back(&adapter.file_system).await;
            }
            if stakes.changes {
                adapter.file_system.kernel.let_go_of_all().await;
            }
        });
    }

    fn answer<R: Refusable, T: Answer<R>>(&self, caller: Caller, outcome: Outcome<T>, reply: R) {
        match outcome {
            _ if self.is_closed.load(Ordering::SeqCst) => reply.refuse(Errno::ENOTCONN),
            Ok(answer) => answer.send(reply),
            Err(failure) => {
                failure.cause.inspect(|cause| self.file_system.note_trouble(cause));
                if failure.errno == Errno::ESTALE {
                    self.file_system.expect_retry(caller);
                }
                reply.refuse(failure.errno)
            }
        }
    }
}
