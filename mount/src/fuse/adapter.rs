//! Running one request. It is begun on the thread that read it. Most requests are answered from the cache, and never
//! leave that thread.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{self, Poll, Waker};

use fuser::{Errno, INodeNo, Request};
use tokio::runtime::Handle;
use tokio::time::Instant;

use super::polling::Poller;
use super::replies::{Answer, Refusable};
use crate::NodeId;
use crate::caller::{Caller, EndedBy};
use crate::context::Context;
use crate::failure::Outcome;
use crate::kernel::recall;
use crate::kernel::{Busy, RequestId};
use crate::posix::retries;

#[derive(Clone)]
pub struct Adapter {
    pub cx: Arc<Context>,
    pub runtime: Handle,
    /// Set before the last write-back. Nothing succeeds after it, so nothing that has succeeded is left behind.
    pub is_closed: Arc<AtomicBool>,
    pub poller: Arc<Poller>,
}

/// What the kernel holds locked while it waits for a request.
#[derive(Clone, Copy)]
pub enum Locked {
    Nothing,
    /// One or two, where 0 is none.
    Directories([NodeId; 2]),
    Pages(NodeId, Busy),
}

/// Where in a system call a request stands.
#[derive(Clone, Copy, PartialEq)]
pub enum Step {
    /// The kernel is on its way along a path.
    Walk,
    /// It is what the walk was for.
    Goal,
    /// It may come while its thread is in a later call.
    Unordered,
}

/// What matters about a request besides its work.
#[derive(Clone, Copy)]
pub struct RequestInfo {
    /// The file that it is about.
    pub node: NodeId,
    pub locked: Locked,
    pub step: Step,
    pub changes: bool,
    pub ended_by: EndedBy,
}

impl RequestInfo {
    pub fn walking(node: INodeNo) -> RequestInfo {
        RequestInfo {
            node: node.0,
            locked: Locked::Nothing,
            step: Step::Walk,
            changes: false,
            ended_by: EndedBy::Interrupt,
        }
    }

    pub fn reaching(node: INodeNo) -> RequestInfo {
        RequestInfo { step: Step::Goal, ..RequestInfo::walking(node) }
    }

    pub fn on_open(file: INodeNo) -> RequestInfo {
        RequestInfo { ended_by: EndedBy::Death, ..RequestInfo::reaching(file) }
    }

    pub fn closing(file: INodeNo) -> RequestInfo {
        RequestInfo { step: Step::Unordered, ..RequestInfo::on_open(file) }
    }

    pub fn transferring(file: INodeNo) -> RequestInfo {
        RequestInfo { locked: Locked::Pages(file.0, Busy::Transfer), ..RequestInfo::closing(file) }
    }

    pub fn changing(file: INodeNo) -> RequestInfo {
        RequestInfo { locked: Locked::Pages(file.0, Busy::Change), changes: true, ..RequestInfo::on_open(file) }
    }

    pub fn changing_names(directory: INodeNo, other: NodeId) -> RequestInfo {
        RequestInfo { locked: Locked::Directories([directory.0, other]), ..RequestInfo::changing(directory) }
    }
}

/// For the log: the handler that the work was written in.
fn request_name<Work>() -> Option<&'static str> {
    std::any::type_name::<Work>().rsplit("::").find(|part| !part.starts_with('{'))
}

impl Adapter {
    pub fn serve<R, T, F>(
        &self,
        request: &Request,
        info: RequestInfo,
        reply: R,
        work: impl FnOnce(Arc<Context>, Caller) -> F,
    ) where
        R: Refusable + Send + 'static,
        T: Answer<R> + Send + 'static,
        F: Future<Output = Outcome<T>> + Send + 'static,
    {
        let (user, group) = (request.uid().unwrap_or(u32::MAX), request.gid().unwrap_or(u32::MAX));
        let (cx, thread, _runtime) = (self.cx.clone(), request.pid(), self.runtime.enter());
        cx.requests.fetch_add(1, Ordering::Relaxed);
        if self.is_closed.load(Ordering::SeqCst) {
            return reply.refuse(Errno::ENOTCONN);
        }
        let (mark, is_retrying) = (info.step != Step::Unordered).then(|| retries::note_request(&cx, thread)).unzip();
        let is_retrying = is_retrying == Some(true);
        let caller = Caller { thread, user, group, is_retrying };
        tracing::debug!(thread, is_retrying, node = info.node, request = request_name::<F>(), "a request");
        let work = work(cx.clone(), caller);
        let mut work = Box::pin(async move {
            let outcome = work.await;
            let is_stale = outcome.as_ref().is_err_and(|failure| failure.errno == Errno::ESTALE);
            tracing::debug!(thread, errno = outcome.as_ref().err().map(|failure| failure.errno.code()), "an answer");
            match (info.step, info.locked) {
                (Step::Unordered, _) => {}
                (_, Locked::Directories(directories)) if is_stale => {
                    retries::expect_retry(&cx, caller, &directories, info.changes).await
                }
                _ if is_stale => retries::expect_retry(&cx, caller, &[cx.kernel.parent(info.node)], false).await,
                (Step::Goal, _) => cx.kernel.state().threads.end_call(thread),
                (Step::Walk, _) => {}
            }
            outcome
        });
        if let Poll::Ready(outcome) = work.as_mut().poll(&mut task::Context::from_waker(Waker::noop())) {
            self.answer(outcome, reply, mark);
            drop(work);
            return self.poller.await_request();
        }
        let adapter = self.clone();
        tokio::spawn(async move {
            let Context { kernel, relocator, .. } = &*adapter.cx;
            let waiting = match info.locked {
                Locked::Nothing => (None, None),
                Locked::Directories(_) => (Some(relocator.count_lock_holder()), None),
                Locked::Pages(file, busy) => (None, Some(kernel.occupy(file, busy))),
            };
            let outcome = tokio::select! {
                biased;
                outcome = &mut work => Some(outcome),
                () = caller.gives_up(info.ended_by) => None,
            };
            drop(waiting);
            match outcome {
                Some(outcome) => return adapter.answer(outcome, reply, mark),
                None => adapter.answer::<R, T>(Err(Errno::EINTR.into()), reply, mark),
            }
            // The client's calls must run to their end, and the kernel will not hear how this one went.
            if let Ok(unheard) = work.await {
                unheard.take_back(&adapter.cx).await;
            }
            if info.changes {
                recall::let_go_of_all(kernel).await;
            }
        });
    }

    fn answer<R: Refusable, T: Answer<R>>(&self, outcome: Outcome<T>, reply: R, request: Option<RequestId>) {
        match outcome {
            _ if self.is_closed.load(Ordering::SeqCst) => reply.refuse(Errno::ENOTCONN),
            Ok(answer) => answer.send(reply),
            Err(failure) => {
                failure.cause.inspect(|cause| self.cx.troubles.note(cause));
                reply.refuse(failure.errno)
            }
        }
        request.inspect(|request| self.cx.kernel.state().threads.note_answered(request, Instant::now()));
    }
}
