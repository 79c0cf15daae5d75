//! A system call such as `read` names only a descriptor. To know its file and offset, the importer mirrors a part of
//! the traced kernel's state here: threads, descriptor tables and open file descriptions.
//!
//! Sharing is as in the kernel, by reference count: dup and fork share a description, threads a table. When the last
//! reference to something goes, the event that this implies is queued.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;

use super::flags::{CLONE_FILES, CLONE_FS, CLONE_THREAD};
use crate::trace::{Op, Slot, paths};

/// An event that follows from a reference being dropped.
pub struct Implied {
    /// Now, if `None`.
    pub slot: Option<Slot>,
    pub pid: String,
    pub handle: String,
    pub path: String,
    pub op: Op,
}

pub type Queue = Rc<RefCell<Vec<Implied>>>;

/// A process, as the trace names it. It exits when its threads have ended and all that it opened is closed.
pub struct Owner {
    pub pid: String,
    pub queue: Queue,
    /// Whether the trace mentions it at all.
    pub active: Cell<bool>,
}

impl Drop for Owner {
    fn drop(&mut self) {
        let exit =
            Implied { slot: None, pid: self.pid.clone(), handle: String::new(), path: String::new(), op: Op::Exit };
        self.queue.borrow_mut().extend(self.active.get().then_some(exit));
    }
}

/// What has been learnt about one file. When no more can be, it says what existed before the recording.
pub struct Facts {
    pub first_seen: (Slot, String),
    pub queue: Queue,
    pub size: Cell<u64>,
    pub is_directory: Cell<bool>,
    /// The least size that it must have had beforehand, if it is known to have existed.
    pub original_size: Cell<Option<u64>>,
    /// Created or truncated by the recording, so that its size says nothing more about the past.
    pub is_new: Cell<bool>,
    /// Bytes that were written to it outside `--root`, and so dropped.
    pub written_outside: Cell<u64>,
}

impl Facts {
    /// The file was seen to be at least this long.
    pub fn observe(&self, size: u64) {
        if !self.is_new.get() && size > self.size.get() {
            self.original_size.set(Some(size));
        }
        self.size.set(self.size.get().max(size));
    }

    pub fn observe_existing(&self) {
        if !self.is_new.get() && self.original_size.get().is_none() {
            self.original_size.set(Some(0));
        }
    }
}

impl Drop for Facts {
    fn drop(&mut self) {
        if let Some(length) = self.original_size.get() {
            let (slot, path) = self.first_seen.clone();
            let op = Op::Exists { length, directory: self.is_directory.get() };
            self.queue.borrow_mut().push(Implied {
                slot: Some(slot),
                pid: String::new(),
                handle: String::new(),
                path,
                op,
            });
        }
    }
}

/// An open file description.
pub struct Description {
    pub owner: Rc<Owner>,
    pub facts: Rc<Facts>,
    /// As opened.
    pub path: String,
    /// Empty if the trace has no open for it, as for a directory.
    pub handle: String,
    pub offset: Cell<u64>,
    pub appends: Cell<bool>,
    pub syncs: bool,
    /// For `O_TMPFILE`, while it has no name: where its made-up name is deleted, unless it is linked in after all.
    pub deletion: Cell<Option<Slot>>,
}

impl Drop for Description {
    fn drop(&mut self) {
        let (pid, handle, path) = (self.owner.pid.clone(), self.handle.clone(), self.path.clone());
        let delete = |slot| Implied {
            slot: Some(slot),
            pid: pid.clone(),
            handle: String::new(),
            path: path.clone(),
            op: Op::Delete,
        };
        self.owner.queue.borrow_mut().extend(self.deletion.get().map(delete));
        let close = (!handle.is_empty()).then_some(Implied { slot: None, pid, handle, path, op: Op::Close });
        self.owner.queue.borrow_mut().extend(close);
    }
}

#[derive(Clone)]
pub struct Descriptor {
    /// `None` for a pipe, a socket or a device.
    pub description: Option<Rc<Description>>,
    pub close_on_exec: bool,
}

/// A thread. Its table has the descriptors whose making the recording shows.
#[derive(Clone)]
pub struct Task {
    pub table: Rc<RefCell<BTreeMap<u64, Descriptor>>>,
    /// Relative, while the directory that the recording started in is unknown.
    pub directory: Rc<RefCell<String>>,
    pub owner: Rc<Owner>,
}

impl Task {
    pub fn new(pid: u32, queue: &Queue) -> Task {
        let owner = Rc::new(Owner { pid: pid.to_string(), queue: queue.clone(), active: Cell::new(false) });
        Task { table: Rc::default(), directory: Rc::default(), owner }
    }

    /// The child of a fork or a clone.
    pub fn spawn(&self, pid: u32, flags: &str) -> Task {
        let fresh = Task::new(pid, &self.owner.queue);
        Task {
            table: if CLONE_FILES.is_in(flags) { self.table.clone() } else { Rc::new((*self.table).clone()) },
            directory: if CLONE_FS.is_in(flags) { self.directory.clone() } else { Rc::new((*self.directory).clone()) },
            owner: if CLONE_THREAD.is_in(flags) { self.owner.clone() } else { fresh.owner },
        }
    }

    pub fn description(&self, descriptor: u64) -> Option<Rc<Description>> {
        self.table.borrow().get(&descriptor).and_then(|descriptor| descriptor.description.clone())
    }

    pub fn install(&self, descriptor: u64, description: Option<Rc<Description>>, close_on_exec: bool) {
        self.table.borrow_mut().insert(descriptor, Descriptor { description, close_on_exec });
    }

    pub fn close(&self, descriptor: u64) {
        self.table.borrow_mut().remove(&descriptor);
    }

    pub fn knows(&self, descriptor: u64) -> bool {
        self.table.borrow().contains_key(&descriptor)
    }
}

/// Files by their present names.
#[derive(Default)]
pub struct Names(pub BTreeMap<String, Rc<Facts>>);

impl Names {
    /// A name and all that is under it, in order.
    pub fn tree(&self, top: &str) -> impl Iterator<Item = (&String, &Rc<Facts>)> {
        paths::subtree(&self.0, top)
    }

    pub fn take_tree(&mut self, top: &str) -> Vec<(String, Rc<Facts>)> {
        paths::take_subtree(&mut self.0, top)
    }

    pub fn rename(&mut self, from: &str, to: &str) {
        let moved = self.take_tree(from);
        self.take_tree(to);
        self.0.extend(moved.into_iter().map(|(name, facts)| (format!("{to}{}", &name[from.len()..]), facts)));
    }
}
