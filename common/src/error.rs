//! Every layer of spritefs reports failure with the one [`Error`] type defined here. An [`ErrorKind`] exists only if
//! some caller would act on it. All other detail goes in the message.

use std::{fmt, io};

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong, as far as a program can act on it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// No such file or directory.
    NotFound,
    /// The name is taken.
    Exists,
    /// A directory was needed.
    NotDirectory,
    /// A directory cannot be used this way.
    IsDirectory,
    /// The directory still has entries.
    NotEmpty,
    /// A name or a path is too long.
    NameTooLong,
    /// Too many symbolic links in one path.
    Loop,
    /// An argument or an input is wrong.
    Invalid,
    /// The store is full.
    NoSpace,
    /// The file has ceased to exist.
    Stale,
    /// A peer did not answer in time, or a bound was reached. Trying later may work.
    Unavailable,
    /// Stored data failed its checksum.
    Damaged,
    /// A device failed.
    Io,
    /// Writes could not be applied as they were made. The message says where they were saved.
    Conflict,
    /// The token is missing or wrong, or does not allow this.
    Denied,
    /// A rename or a link would cross from one server to another: POSIX's EXDEV.
    CrossServer,
    /// The path goes on at another server. The client follows it, and no program sees this.
    #[doc(hidden)]
    Elsewhere,
    /// The session has ended. The client attaches again, and no program sees this.
    #[doc(hidden)]
    Disconnected,
    /// The call relied on a lease that has lapsed. The client starts it over, and no program sees this.
    #[doc(hidden)]
    Lapsed,
    /// The file is a program that runs on another client, so it cannot be written: POSIX's ETXTBSY.
    Running,
    /// The call gave way to another that it was holding up. A mount makes it again, and no program sees this.
    #[doc(hidden)]
    Yielded,
}

/// A failure, with a message that says what, where, and what to do.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error {
    kind: ErrorKind,
    message: String,
}

impl Error {
    #[doc(hidden)]
    pub fn new(kind: ErrorKind, message: impl Into<String>) -> Error {
        Error { kind, message: message.into() }
    }

    #[doc(hidden)]
    pub fn invalid(message: impl Into<String>) -> Error {
        Error::new(ErrorKind::Invalid, message)
    }

    #[doc(hidden)]
    pub fn damaged(message: impl Into<String>) -> Error {
        Error::new(ErrorKind::Damaged, message)
    }

    #[doc(hidden)]
    pub fn unavailable(message: impl Into<String>) -> Error {
        Error::new(ErrorKind::Unavailable, message)
    }

    #[doc(hidden)]
    pub fn disconnected(message: impl Into<String>) -> Error {
        Error::new(ErrorKind::Disconnected, message)
    }

    #[doc(hidden)]
    pub fn lapsed() -> Error {
        Error::new(ErrorKind::Lapsed, "the client does not have the file open for that")
    }

    #[doc(hidden)]
    pub fn io(action: impl fmt::Display, cause: io::Error) -> Error {
        let kind = match cause.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => ErrorKind::NoSpace,
            _ => ErrorKind::Io,
        };
        Error::new(kind, format!("cannot {action}: {cause}"))
    }

    /// Puts the place in front of the message.
    #[doc(hidden)]
    pub fn at(self, place: impl fmt::Display) -> Error {
        Error::new(self.kind, format!("{place}: {}", self.message))
    }

    /// What went wrong.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}
