//! This module converts spritefs errors to gRPC statuses and back, so that an error keeps its kind and its message when
//! it crosses the network.

use std::error::Error as _;

use spritefs_common::text::printable;
use spritefs_common::{Error, ErrorKind};
use tonic::metadata::MetadataValue;
use tonic::{Code, Status};

use crate::Fault;

/// gRPC's codes are too coarse for a file system, so the exact kind travels under this metadata key.
const FAULT_KEY: &str = "fault";

const FAULTS: &[(ErrorKind, &str, Code)] = &[
    (ErrorKind::Io, "EIO", Code::Internal),
    (ErrorKind::NotFound, "ENOENT", Code::NotFound),
    (ErrorKind::Exists, "EEXIST", Code::AlreadyExists),
    (ErrorKind::NotDirectory, "ENOTDIR", Code::FailedPrecondition),
    (ErrorKind::IsDirectory, "EISDIR", Code::FailedPrecondition),
    (ErrorKind::NotEmpty, "ENOTEMPTY", Code::FailedPrecondition),
    (ErrorKind::NameTooLong, "ENAMETOOLONG", Code::InvalidArgument),
    (ErrorKind::Loop, "ELOOP", Code::FailedPrecondition),
    (ErrorKind::Invalid, "EINVAL", Code::InvalidArgument),
    (ErrorKind::NoSpace, "ENOSPC", Code::ResourceExhausted),
    (ErrorKind::Stale, "ESTALE", Code::NotFound),
    (ErrorKind::Unavailable, "EAGAIN", Code::Aborted),
    (ErrorKind::Damaged, "EBADMSG", Code::DataLoss),
    (ErrorKind::Disconnected, "ENOTCONN", Code::Unavailable),
    (ErrorKind::Lapsed, "ENOLCK", Code::FailedPrecondition),
    (ErrorKind::Denied, "EACCES", Code::PermissionDenied),
    (ErrorKind::CrossServer, "EXDEV", Code::FailedPrecondition),
    (ErrorKind::Elsewhere, "EREMOTE", Code::FailedPrecondition),
    (ErrorKind::Running, "ETXTBSY", Code::FailedPrecondition),
    (ErrorKind::Yielded, "EDEADLK", Code::Aborted),
];

/// Says that a path goes on as `path`. That is the message, in hexadecimal, since names need not be text.
pub fn redirect(path: &[u8]) -> Error {
    Error::new(ErrorKind::Elsewhere, path.iter().map(|byte| format!("{byte:02x}")).collect::<String>())
}

/// The path in an error from [`redirect`].
pub fn redirection(error: &Error) -> Vec<u8> {
    let byte = |digits: &[u8]| u8::from_str_radix(str::from_utf8(digits).ok()?, 16).ok();
    error.to_string().as_bytes().chunks(2).map_while(byte).collect()
}

/// tonic's own errors say only "transport error".
pub fn root_cause(error: &(dyn std::error::Error + 'static)) -> String {
    std::iter::successors(Some(error), |cause| (*cause).source()).last().unwrap_or(error).to_string()
}

impl From<Error> for Fault {
    fn from(error: Error) -> Fault {
        let (_, name, _) = FAULTS.iter().find(|(kind, ..)| *kind == error.kind()).unwrap_or(&FAULTS[0]);
        Fault { name: name.to_string(), message: error.to_string() }
    }
}

impl From<Fault> for Error {
    fn from(fault: Fault) -> Error {
        let (kind, ..) = FAULTS.iter().find(|(_, name, _)| fault.name == *name).unwrap_or(&FAULTS[0]);
        Error::new(*kind, printable(fault.message))
    }
}

pub fn to_status(error: Error) -> Status {
    let (_, name, code) = FAULTS.iter().find(|(kind, ..)| *kind == error.kind()).unwrap_or(&FAULTS[0]);
    let mut status = Status::new(*code, error.to_string());
    status.metadata_mut().insert(FAULT_KEY, MetadataValue::from_static(name));
    status
}

pub fn from_status(status: Status) -> Error {
    let Some(fault) = status.metadata().get(FAULT_KEY) else {
        // No spritefs server chose this status: the connection failed, or something else is listening.
        let cause = status.source().map_or_else(|| format!("{} {}", status.code(), status.message()), root_cause);
        return Error::disconnected(printable(cause));
    };
    Fault { name: fault.to_str().unwrap_or_default().into(), message: status.message().into() }.into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_kind_survives_the_wire() {
        for (kind, ..) in FAULTS {
            let error = Error::new(*kind, "what, where, what to do");
            assert_eq!(from_status(to_status(error.clone())), error);
        }
    }
}
