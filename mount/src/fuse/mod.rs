//! The fuser adapter. It only translates: `requests` on the way in, and `replies` on the way out.
//!
//! A request is begun on the thread that read it. Most are answered from the cache, and never leave that thread.

mod replies;
mod requests;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Waker};

use fuser::{Errno, INodeNo, Request};
use replies::{Answer, Refusable};
use tokio::runtime::Handle;
use tokio::time::Instant;

use crate::NodeId;
use crate::caller::{Caller, EndedBy};
use crate::failure::Outcome;
use crate::kernel::{Busy, Mark};
use crate::posix::FileSystem;

#[derive(Clone)]
pub struct Adapter {
    pub file_system: Arc<FileSystem>,
    pub runtime: Handle,
    /// Set before the last write-back. Nothing succeeds after it, so nothing that has succeeded is left behind.
    pub is_closed: Arc<AtomicBool>,
}

/// What the kernel holds locked while it waits for a request.
#[derive(Clone, Copy)]
enum Locked {
    Nothing,
    /// One or two, where 0 is none.
    Directories([NodeId; 2]),
    Pages(NodeId, Busy),
}

/// Where in a system call a request stands.
#[derive(Clone, Copy, PartialEq)]
enum Step {
    /// The kernel is on its way along a path.
    Walk,
    /// It is what the walk was for.
    Goal,
    /// It may come while its thread is in a later call.
    Unordered,
}

/// What matters about a request besides its work.
#[derive(Clone, Copy)]
struct Stakes {
    /// The file that it is about.
    node: NodeId,
    locked: Locked,
    step: Step,
    changes: bool,
    ended_by: EndedBy,
}

impl Stakes {
    fn walking(node: INodeNo) -> Stakes {
        Stakes { node: node.0, locked: Locked::Nothing, step: Step::Walk, changes: false, ended_by: EndedBy::Interrupt }
    }

    fn reaching(node: INodeNo) -> Stakes {
        Stakes { step: Step::Goal, ..Stakes::walking(node) }
    }

    fn on_open(file: INodeNo) -> Stakes {
        Stakes { ended_by: EndedBy::Death, ..Stakes::reaching(file) }
    }

    fn closing(file: INodeNo) -> Stakes {
        Stakes { step: Step::Unordered, ..Stakes::on_open(file) }
    }

    fn transferring(file: INodeNo) -> Stakes {
        Stakes { locked: Locked::Pages(file.0, Busy::Transfer), ..Stakes::closing(file) }
    }

    fn changing(file: INodeNo) -> Stakes {
        Stakes { locked: Locked::Pages(file.0, Busy::Change), changes: true, ..Stakes::on_open(file) }
    }

    fn changing_names(directory: INodeNo, other: NodeId) -> Stakes {
        Stakes { locked: Locked::Directories([directory.0, other]), ..Stakes::changing(directory) }
    }
}

/// For the log: the handler that the work was written in.
fn request_name<Work>() -> Option<&'static str> {
    std::any::type_name::<Work>().rsplit("::").find(|part| !part.starts_with('{'))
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
        let (file_system, thread, _runtime) = (self.file_system.clone(), request.pid(), self.runtime.enter());
        file_system.requests.fetch_add(1, Ordering::Relaxed);
        if self.is_closed.load(Ordering::SeqCst) {
            return reply.refuse(Errno::ENOTCONN);
        }
        let (mark, is_retrying) = (stakes.step != Step::Unordered).then(|| file_system.hear_from(thread)).unzip();
        let is_retrying = is_retrying == Some(true);
        let caller = Caller { thread, user, group, is_retrying };
        tracing::debug!(thread, is_retrying, node = stakes.node, request = request_name::<F>(), "a request");
        let work = work(file_system.clone(), caller);
        let mut work = Box::pin(async move {
            let outcome = work.await;
            let is_stale = outcome.as_ref().is_err_and(|failure| failure.errno == Errno::ESTALE);
            tracing::debug!(thread, errno = outcome.as_ref().err().map(|failure| failure.errno.code()), "an answer");
            match (stakes.step, stakes.locked) {
                (Step::Unordered, _) => {}
                (_, Locked::Directories(directories)) if is_stale => {
                    file_system.expect_retry(caller, &directories, stakes.changes).await
                }
                _ if is_stale => {
                    file_system.expect_retry(caller, &[file_system.kernel.parent(stakes.node)], false).await
                }
                (Step::Goal, _) => file_system.kernel.state().threads.end_call(thread),
                (Step::Walk, _) => {}
            }
            outcome
        });
        if let Poll::Ready(outcome) = work.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
            return self.answer(outcome, reply, mark);
        }
        let adapter = self.clone();
        tokio::spawn(async move {
            let FileSystem { kernel, relocator, .. } = &*adapter.file_system;
            let waiting = match stakes.locked {
                Locked::Nothing => (None, None),
                Locked::Directories(_) => (Some(relocator.count_lock_holder()), None),
                Locked::Pages(file, busy) => (None, Some(kernel.occupy(file, busy))),
            };
            let outcome = tokio::select! {
                biased;
                outcome = &mut work => Some(outcome),
                () = caller.gives_up(stakes.ended_by) => None,
            };
            drop(waiting);
            match outcome {
                Some(outcome) => return adapter.answer(outcome, reply, mark),
                None => adapter.answer::<R, T>(Err(Errno::EINTR.into()), reply, mark),
            }
            // The client's calls must run to their end, and the kernel will not hear how this one went.
            if let Ok(unheard) = work.await {
                unheard.take_back(&adapter.file_system).await;
            }
            if stakes.changes {
                kernel.let_go_of_all().await;
            }
        });
    }

    fn answer<R: Refusable, T: Answer<R>>(&self, outcome: Outcome<T>, reply: R, request: Option<Mark>) {
        match outcome {
            _ if self.is_closed.load(Ordering::SeqCst) => reply.refuse(Errno::ENOTCONN),
            Ok(answer) => answer.send(reply),
            Err(failure) => {
                failure.cause.inspect(|cause| self.file_system.note_trouble(cause));
                reply.refuse(failure.errno)
            }
        }
        request.inspect(|request| self.file_system.kernel.state().threads.note_answered(request, Instant::now()));
    }
}
