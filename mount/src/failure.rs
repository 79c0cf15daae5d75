//! What a program is told when a request fails.

use fuser::Errno;
use spritefs_common::{Error, ErrorKind};

pub type Outcome<T> = Result<T, Failure>;

pub struct Failure {
    pub errno: Errno,
    /// Set where the number alone would leave the user guessing.
    pub cause: Option<Error>,
}

impl From<Errno> for Failure {
    fn from(errno: Errno) -> Failure {
        Failure { errno, cause: None }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Failure {
        let plain = match error.kind() {
            ErrorKind::NotFound => Errno::ENOENT,
            ErrorKind::Exists => Errno::EEXIST,
            ErrorKind::NotDirectory => Errno::ENOTDIR,
            ErrorKind::IsDirectory => Errno::EISDIR,
            ErrorKind::NotEmpty => Errno::ENOTEMPTY,
            ErrorKind::NameTooLong => Errno::ENAMETOOLONG,
            ErrorKind::Loop => Errno::ELOOP,
            ErrorKind::NoSpace => Errno::ENOSPC,
            ErrorKind::Stale | ErrorKind::Yielded => Errno::ESTALE,
            ErrorKind::Running => Errno::ETXTBSY,
            ErrorKind::CrossServer => Errno::EXDEV,
            // Where another server's part begins, as at a mount point.
            ErrorKind::Elsewhere => Errno::EBUSY,
            ErrorKind::Invalid => return Failure { errno: Errno::EINVAL, cause: Some(error) },
            ErrorKind::Denied => return Failure { errno: Errno::EACCES, cause: Some(error) },
            ErrorKind::Unavailable => return Failure { errno: Errno::ETIMEDOUT, cause: Some(error) },
            _ => return Failure { errno: Errno::EIO, cause: Some(error) },
        };
        plain.into()
    }
}

/// For a call about a name. A directory that has vanished was empty, so it had no such name.
pub fn in_directory(error: Error) -> Failure {
    if error.kind() == ErrorKind::Stale { Errno::ENOENT.into() } else { error.into() }
}
