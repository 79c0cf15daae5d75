//! The interface to a cache above the client's own, which answers programs without asking. In a mount, the kernel is
//! that *borrower*. The client lends it what the leases vouch for, and takes that back before a lease ends.
//!
//! Invariants:
//! - No loan outlasts the client's own lease from the server.
//! - A lease is given back only after the borrower has let go of the file's attributes and contents, with nothing lent
//!   meanwhile.
//! - For as long as the borrower has names of a directory, the client keeps at least a *watch* of it. The server then
//!   says which names are about to change, and the borrower lets go of only those.

use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use spritefs_common::{FileId, Time};

/// It is called with none of the client's locks held, so that it can go on using the files.
#[async_trait]
pub trait Borrower: Send + Sync {
    /// Returns once it uses no attributes, contents or listing that it has of these files.
    async fn let_go(&self, files: &[FileId]);
    /// Returns once it no longer uses these names. Says whether it has others of the directory.
    async fn let_go_of_names(&self, directory: FileId, names: &[Bytes]) -> bool;
    /// Returns once it has let go of all the names of these directories that it can do without.
    async fn let_go_of_all_names(&self, directories: &[FileId]);

    /// The client has given up these files to make room, and the borrower may as well.
    fn shed(&self, files: &[FileId]);
    /// Returns once it has written what it holds of the file.
    async fn write_back(&self, file: FileId);
    /// A read or write of the file begins or ends a wait for a new lease or handle, and so perhaps for a recall.
    fn note_stall(&self, file: FileId, begins: bool);
}

/// What the borrower needs of a change to names that it has asked for.
#[derive(Clone, Copy, Default)]
pub struct Needs {
    /// It cannot let go of names until the change ends. So if the change is in a circle of waits, it is to fail as
    /// [`Yielded`](spritefs_common::ErrorKind::Yielded).
    pub yields: bool,
    /// It moves lent names along, so their directories must be watched afterwards.
    pub watches: bool,
}

/// The borrower may use `lent` for `term`, which may be zero.
pub struct Loan<T> {
    pub lent: T,
    pub term: Duration,
}

/// While this stays the same, no other client has written the file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DataVersion {
    pub lapses: u64,
    pub version: u64,
}

/// The state of a file that is open and cached.
#[derive(Clone, Copy)]
pub struct Contents {
    pub data_version: DataVersion,
    pub size: u64,
    pub modified: Time,
    /// The server will call back even before another client reads the file.
    pub is_exclusive: bool,
}
