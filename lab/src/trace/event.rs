//! An [`Event`] is one step of a workload, whatever format it came from. It consists of an [`Action`], which says who
//! does what to which file, and a [`Slot`], which gives its time and its line in the input.

use serde::{Deserialize, Serialize};
use spritefs_common::Time;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Access {
    Read,
    Write,
    ReadWrite,
}

impl Access {
    pub fn writes(self) -> bool {
        self != Access::Read
    }

    pub fn name(self) -> &'static str {
        ["r", "w", "rw"][self as usize]
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Op {
    Exists {
        length: u64,
        directory: bool,
    },
    Open(Access),
    Close,
    Fsync,
    Read {
        offset: u64,
        length: u64,
    },
    Write {
        offset: u64,
        length: u64,
    },
    Truncate {
        length: u64,
    },
    Delete,
    Stat,
    List,
    Mkdir,
    Rmdir,
    Rename {
        to: String,
    },
    Link {
        to: String,
    },
    Exec,
    Touch {
        offset: u64,
        length: u64,
        access: Access,
    },
    Exit,
    Hint,
    /// An open that made the file, as with `O_EXCL`. It shows that the file was not there before.
    Create(Access),
}

impl Op {
    pub const NAMES: [&str; 18] = [
        "exists", "open", "close", "fsync", "read", "write", "truncate", "delete", "stat", "list", "mkdir", "rmdir",
        "rename", "link", "exec", "touch", "exit", "hint",
    ];

    pub fn name(&self) -> &'static str {
        match self {
            Op::Exists { .. } => "exists",
            Op::Open(_) | Op::Create(_) => "open",
            Op::Close => "close",
            Op::Fsync => "fsync",
            Op::Read { .. } => "read",
            Op::Write { .. } => "write",
            Op::Truncate { .. } => "truncate",
            Op::Delete => "delete",
            Op::Stat => "stat",
            Op::List => "list",
            Op::Mkdir => "mkdir",
            Op::Rmdir => "rmdir",
            Op::Rename { .. } => "rename",
            Op::Link { .. } => "link",
            Op::Exec => "exec",
            Op::Touch { .. } => "touch",
            Op::Exit => "exit",
            Op::Hint => "hint",
        }
    }

    pub fn is_transfer(&self) -> bool {
        matches!(self, Op::Read { .. } | Op::Write { .. })
    }

    pub fn has_path(&self) -> bool {
        !matches!(self, Op::Touch { .. } | Op::Exit)
    }
}

/// Who does what to which file.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Action {
    /// An index into the trace's client names.
    pub client: u32,
    pub pid: String,
    /// Tells apart two opens of one path by one process.
    pub handle: String,
    pub path: String,
    pub op: Op,
    /// Marks a read and the write after it as the two halves of one `copy_file_range`.
    pub is_copy: bool,
}

/// When an action happens, and where it was read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Slot {
    pub time: Time,
    /// Keeps actions of one instant in the order of their input.
    pub order: u64,
    pub input: u32,
    pub line: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Event {
    pub slot: Slot,
    pub action: Action,
}
