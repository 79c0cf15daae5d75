//! The model turns each event into a list of [`Step`]s. A step is either a call with its correct result, or a
//! consequence of one, such as written bytes being overwritten. An [`Anomaly`] is an event that would fail on any file
//! system.

use std::time::Duration;

use super::NodeId;
use crate::trace::{Access, Moved};
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Opened {
    pub number: u64,
    pub node: NodeId,
    pub access: Access,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum NameChange {
    Mkdir,
    Rmdir,
    Delete,
    Rename(String),
    Link(String),
}

/// A call with its right outcome, or, for the last two, a consequence.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Step {
    Open {
        opened: Opened,
        path: String,
    },
    FailedOpen {
        path: String,
    },
    Close {
        opened: Opened,
        size: u64,
    },
    Fsync {
        opened: Opened,
    },
    Read {
        opened: Opened,
        offset: u64,
        length: u64,
        returned: u64,
    },
    Write {
        opened: Opened,
        offset: u64,
        length: u64,
    },
    /// A read and a write in one call, which the server may do by itself.
    Copy {
        source: Opened,
        source_offset: u64,
        opened: Opened,
        offset: u64,
        length: u64,
    },
    Truncate {
        opened: Opened,
        size: u64,
    },
    Stat {
        path: String,
        node: Option<NodeId>,
    },
    List {
        path: String,
        node: Option<NodeId>,
    },
    Name {
        path: String,
        change: NameChange,
        succeeds: bool,
    },
    /// Bytes that the trace wrote are no more.
    Died {
        bytes: u64,
        age: Duration,
        overwritten: bool,
    },
    Gone {
        node: NodeId,
    },
}

impl Step {
    /// The open that it makes or goes through.
    pub fn opened(&self) -> Option<Opened> {
        use Step::*;
        match self {
            Open { opened, .. } | Close { opened, .. } | Fsync { opened } | Truncate { opened, .. } => Some(*opened),
            Read { opened, .. } | Write { opened, .. } | Copy { opened, .. } => Some(*opened),
            FailedOpen { .. } | Stat { .. } | List { .. } | Name { .. } | Died { .. } | Gone { .. } => None,
        }
    }

    /// The path that it walks; of a rename or a link, the first.
    pub fn path(&self) -> Option<&str> {
        use Step::*;
        match self {
            Open { path, .. } | FailedOpen { path } | Stat { path, .. } | List { path, .. } | Name { path, .. } => {
                Some(path)
            }
            _ => None,
        }
    }

    pub fn moved(&self) -> Moved {
        match *self {
            Step::Read { returned, .. } => Moved { read: returned, written: 0 },
            Step::Write { length, .. } => Moved { read: 0, written: length },
            Step::Copy { length, .. } => Moved { read: length, written: length },
            _ => Moved::default(),
        }
    }
}

/// An event that fails as it would on any file system. It is replayed, and reported.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Anomaly {
    Missing,
    NotOpen,
    Refused,
}

impl Anomaly {
    pub fn describe(self) -> &'static str {
        match self {
            Anomaly::Missing => "used a path that the trace had removed, and failed",
            Anomaly::NotOpen => "closed a file that was not open, and did nothing",
            Anomaly::Refused => "failed, since a name was taken, a directory not empty, or a file of the wrong kind",
        }
    }
}
