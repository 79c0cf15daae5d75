//! Copying a stopped store into a bucket, and out of one. The destination is no store until its last write.

use std::sync::Arc;

use spritefs_common::{Error, Result};

use super::head::{HEAD, Head};
use super::interface::{Bucket, Condition};
use super::remote::{Remote, in_parallel, read_whole};
use crate::store::disk::{Disk, Object};
use crate::store::manifest::{Manifest, State};
use crate::store::recovery::segments_in_use;
use crate::waiting::blocking;

fn stopped(manifest: Option<Manifest>, place: &str) -> Result<Manifest> {
    match manifest {
        Some(manifest) if manifest.state() == State::Stopped => Ok(manifest),
        Some(_) => Err(not_stopped(place)),
        None => Err(Error::invalid(format!("there is no store to migrate: {place} is missing"))),
    }
}

fn not_stopped(place: &str) -> Error {
    Error::invalid(format!(
        "{place}: the store is in use, or was not stopped cleanly; stop its server, or start one and stop it"
    ))
}

/// Whatever else is there has been freed, or was never committed.
fn needed(disk: &dyn Disk, manifest: &Manifest) -> Result<impl Iterator<Item = Object> + use<>> {
    Ok(blocking(|| segments_in_use(disk, manifest))?.into_iter().map(Object::Segment))
}

/// If it is interrupted, it can be run again.
pub async fn to_bucket(disk: &dyn Disk, bucket: Arc<dyn Bucket>, term: u64) -> Result<()> {
    let (remote, manifest) =
        (Remote::new(bucket, term), stopped(Manifest::load(disk)?, &disk.place(Object::Checkpoint))?);
    remote.check_conditions().await?;
    let taken = || Error::invalid(format!("{} holds a store already; name an empty prefix", remote.place("")));
    let condition = match remote.head().await? {
        Some((head, tag)) if head.is_arriving && head.manifest.as_ref() == Some(&manifest) => Condition::Version(tag),
        None if remote.segments().await?.is_empty() => Condition::Nothing,
        _ => return Err(taken()),
    };
    let head =
        Head { term, is_arriving: true, end: manifest.position, manifest: Some(manifest.clone()), ..Head::default() };
    let mut tag = remote.put(HEAD, head.to_bytes(), condition).await?.ok_or_else(taken)?;
    for run in &manifest.runs {
        remote.upload_run(disk, *run).await?;
    }
    let upload = async |segment: Object| {
        remote.upload(&segment.name(), read_whole(disk, segment, 0, manifest.segment_size)?).await
    };
    in_parallel(needed(disk, &manifest)?.map(&upload)).await?;
    remote.commit(&Head { is_arriving: false, serial: 1, ..head }, &mut tag).await
}

/// `disk` is empty.
pub async fn from_bucket(bucket: Arc<dyn Bucket>, disk: &dyn Disk) -> Result<()> {
    let remote = Remote::new(bucket, 0);
    let (found, place) = (remote.head().await?, remote.place(HEAD));
    let (head, tag) = found.filter(|(head, _)| !head.is_arriving).unwrap_or_default();
    let manifest = stopped(head.manifest, &place)?;
    if head.tenure_milliseconds > 0 {
        return Err(not_stopped(&place));
    }
    for run in &manifest.runs {
        remote.download_run(*run, disk).await?;
    }
    let download = async |segment: Object| {
        let bytes = remote.get_needed(&segment.name()).await?;
        blocking(|| disk.write(segment, 0, &bytes).and_then(|()| disk.sync(segment)))
    };
    in_parallel(needed(disk, &manifest)?.map(&download)).await?;
    if remote.head().await?.is_none_or(|(_, now)| now != tag) {
        return Err(not_stopped(&place));
    }
    manifest.save(disk)
}
