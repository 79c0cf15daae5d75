//! `spritefs migrate` copies a stopped store from a directory into a bucket, or back. It then checks the copy with
//! `fsck`, and leaves the source as it was.

use std::ffi::OsString;
use std::path::Path;
use std::sync::Arc;

use clap::Args;
use spritefs_common::{Error, Result, fresh_random};
use spritefs_server::store::bucket::{S3, from_bucket, to_bucket};
use spritefs_server::store::disk::DirectoryDisk;

use super::{fsck, note, runtime};

#[derive(Args)]
pub struct Arguments {
    /// A store that was stopped cleanly: its directory, or s3://BUCKET/PREFIX. It is left as it is
    source: OsString,
    /// The other of the two; it must be empty
    destination: OsString,
}

fn url(place: &OsString) -> Option<&str> {
    place.to_str().filter(|place| place.contains("://"))
}

pub fn run(Arguments { source, destination }: Arguments) -> Result<()> {
    let flags = match (url(&source), url(&destination)) {
        (None, Some(url)) => {
            let (bucket, disk) = (Arc::new(S3::open(url)?), DirectoryDisk::of_store(Path::new(&source))?);
            runtime()?.block_on(to_bucket(&disk, bucket, fresh_random()))?;
            fsck::run(fsck::Arguments::of(None, Some(url)))?;
            format!("--segments {url} and an empty --data")
        }
        (Some(url), None) => {
            let (bucket, directory) = (Arc::new(S3::open(url)?), Path::new(&destination));
            runtime()?.block_on(from_bucket(bucket, &DirectoryDisk::empty(directory)?))?;
            fsck::run(fsck::Arguments::of(Some(directory), None))?;
            format!("--data {}", directory.display())
        }
        _ => return Err(Error::invalid("name a directory and an s3://BUCKET/PREFIX, in either order")),
    };
    note(format_args!("Serve it with {flags}. The source is now a backup: never serve both."));
    Ok(())
}
