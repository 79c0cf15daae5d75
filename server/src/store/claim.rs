//! Becoming a bucket's server.
//!
//! | Case | The head | The stage | Outcome |
//! | --- | --- | --- | --- |
//! | new | none, and no segments | empty | a new store |
//! | restart | names this stage | has a checkpoint | it goes on from the stage |
//! | takeover | any | has no checkpoint | the last tenure is waited out, and the stage filled from the bucket |
//! | replaced | names another, or a later run | has a checkpoint | refused: the stage may hold what the bucket lacks |
//! | beheaded | none | has a checkpoint, or the bucket has segments | refused |

use std::fs::File;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use spritefs_common::units::{MIB, spell_size};
use spritefs_common::{Error, Moment, Result};
use tokio::time::{Instant, sleep};

use super::bucket::head::{HEAD, Head};
use super::bucket::remote::{PIECES, Remote};
use super::bucket::{Bucket, BucketConfig, BucketDisk, Condition, Durability, Tag};
use super::config::StoreConfig;
use super::devices::{Devices, INDEX_CACHE_FOR_CHECKING};
use super::disk::{DirectoryDisk, Disk, Object};
use super::log::buffer::Buffer;
use super::manifest::Manifest;
use super::table::index::Index;

/// A server that is still committing wins some of the races for the head.
const MAX_ATTEMPTS: u32 = 200;
/// A tenure is waited out this part longer, in case the other's clock runs slow.
const MARGIN: u32 = 10;
/// Half of the local space is the stage. That must hold the open segment, a sealed one, and one each that the cleaner
/// and shipping can be over by.
const MIN_LOCAL_SEGMENTS: u64 = 8;

/// What a server with a bucket has of its own. `devices.disk` is the stage.
pub struct Site {
    pub devices: Devices,
    /// Scratch space.
    pub cache: File,
}

impl Site {
    pub fn in_directory(directory: &Path, nvram_file: Option<&Path>, index_cache: u64) -> Result<Site> {
        let devices = Devices::staging_in(directory, nvram_file, index_cache)?;
        Ok(Site { devices, cache: cache_in(directory)? })
    }

    /// For [`inspect`]: a server's directory as it lies, or else an empty one.
    pub fn for_checking(directory: Option<&Path>, nvram_file: Option<&Path>, scratch: &Path) -> Result<Site> {
        let devices = match directory {
            Some(directory) => Devices::staged_for_checking(directory, nvram_file, &scratch.join("index"))?,
            None => Devices::staging_in(scratch, None, INDEX_CACHE_FOR_CHECKING)?,
        };
        Ok(Site { devices, cache: cache_in(scratch)? })
    }
}

fn cache_in(directory: &Path) -> Result<File> {
    let path = directory.join(DirectoryDisk::CACHE);
    let opened = File::options().read(true).write(true).create(true).truncate(true).open(&path);
    opened.map_err(|cause| Error::io(format_args!("make {}", path.display()), cause))
}

/// What the stage says of itself, if it holds a store.
struct Staged {
    owner: u64,
    manifest: Manifest,
}

impl Staged {
    fn read(stage: &dyn Disk) -> Result<Option<Staged>> {
        let owner =
            stage.read(Object::Owner, 0, 8)?.and_then(|bytes| bytes.try_into().ok()).map_or(0, u64::from_le_bytes);
        Ok(Manifest::load(stage)?.map(|manifest| Staged { owner, manifest }))
    }

    fn check(&self, head: Option<&Head>, stage: &dyn Disk, place: &str) -> Result<()> {
        let (ours, theirs) = (&self.manifest, head.and_then(|head| head.manifest.as_ref()));
        let problem = match head {
            Some(head) if theirs.is_none_or(|theirs| theirs.store == ours.store) => {
                if head.owner == self.owner && theirs.is_none_or(|theirs| theirs.epoch <= ours.epoch) {
                    return Ok(());
                }
                format!(
                    "another server has taken over {place} since; to take it back from that one, and give up whatever \
                     this one had not shipped, empty --data or add --accept-loss"
                )
            }
            _ => format!("{place} does not hold its store; check --segments, or give --data an empty directory"),
        };
        Err(Error::invalid(format!("cannot go on from {}: {problem}", stage.place(Object::Checkpoint))))
    }
}

/// Returns the devices for [`crate::Server::start`], once no other server of the bucket can be answering. With
/// `store.accept_loss`, it goes on from the bucket, whatever the stage holds. `seed` must differ at each start.
pub async fn claim(
    mut site: Site,
    bucket: Arc<dyn Bucket>,
    config: BucketConfig,
    store: StoreConfig,
    seed: u64,
) -> Result<Devices> {
    let mut random = fastrand::Rng::with_seed(seed);
    let (remote, stage) = (Remote::new(bucket, random.u64(1..)), site.devices.disk.clone());
    let staged = if store.accept_loss { None } else { Staged::read(&*stage)? };
    let owner = staged.as_ref().map_or(random.u64(1..), |staged| staged.owner);
    remote.check_conditions().await?;
    // Before the claim, so that none is a later server's.
    let mut litter = remote.list(PIECES).await?;

    let (mut attempts, mut buffer) = (0, Buffer::new(site.devices.nvram));
    let (head, tag, last_tenure, confirmed, segment_size) = loop {
        let (found, tag) = remote.head().await?.unzip();
        staged.iter().try_for_each(|staged| staged.check(found.as_ref(), &*stage, &remote.place("")))?;
        let mut head = usable(found, &remote, store.accept_loss).await?;
        let known = staged.as_ref().map(|staged| &staged.manifest).or(head.manifest.as_ref());
        let segment_size = known.map_or(store.segment_size, |manifest| manifest.segment_size);
        // All that can refuse the start comes before the running server is fenced.
        check_sizes(&config, StoreConfig { segment_size, ..store })?;
        if staged.is_none() {
            buffer.check_reusable(
                known.map_or(0, |manifest| manifest.store),
                stage.read(Object::Owner, 0, 0)?.is_some(),
            )?;
        }
        let last_tenure = if staged.is_some() { 0 } else { head.tenure_milliseconds };
        if last_tenure > 0 {
            head.cut_here();
        }
        (head.term, head.owner, head.serial) = (remote.term, owner, head.serial.wrapping_add(1));
        head.tenure_milliseconds = last_tenure.max(config.tenure.as_millis() as u32);
        let sent = Moment::now();
        if let Some(tag) = remote.put(HEAD, head.to_bytes(), tag.map_or(Condition::Nothing, Condition::Version)).await?
        {
            break (head, tag, Duration::from_millis(last_tenure.into()), sent, segment_size);
        }
        attempts += 1;
        if attempts == MAX_ATTEMPTS {
            return Err(Error::unavailable(format!("{} keeps changing; stop its server first", remote.place(HEAD))));
        }
        sleep(Duration::from_millis(random.u64(..20))).await;
    };

    if staged.is_none() {
        let tenure_end = Instant::now() + last_tenure + last_tenure / MARGIN;
        if !last_tenure.is_zero() {
            tracing::warn!("taking over {}: waiting {last_tenure:?} for its last server to notice", remote.place(""));
        }
        restore(&remote, &head, &*stage, &mut buffer).await?;
        site.devices.index.clear()?;
        tokio::time::sleep_until(tenure_end).await;
        // Last, since a stage with a checkpoint is taken to be whole, and to have waited.
        head.manifest.iter().try_for_each(|manifest| manifest.save(&*stage))?;
    }
    let start = if head.manifest.is_none() && staged.is_none() { "making a new store" } else { "opening the store" };
    tracing::info!("{start} in {}", remote.place(""));
    litter.retain(|piece| !head.pieces.contains(piece));
    let disk = BucketDisk::new(config, remote, stage, site.cache, segment_size, (head, tag), Vec::new())?;
    disk.begin_tenure(confirmed, litter)?;
    Ok(devices_of(disk, buffer, site.devices.index))
}

/// Returns the devices for fsck, and changes nothing in the bucket.
pub async fn inspect(site: Site, bucket: Arc<dyn Bucket>) -> Result<Devices> {
    let (remote, stage, mut buffer) = (Remote::new(bucket, 0), site.devices.disk, Buffer::new(site.devices.nvram));
    let (found, staged) = (remote.head().await?.map(|(head, _)| head), Staged::read(&*stage)?);
    let head = usable(found, &remote, true).await?;
    match &staged {
        Some(staged) => staged.check(Some(&head), &*stage, &remote.place(""))?,
        None if stage.read(Object::Owner, 0, 0)?.is_some() => {
            return Err(Error::invalid("the server of --data never started; leave that out to check the bucket alone"));
        }
        None => {
            restore(&remote, &head, &*stage, &mut buffer).await?;
            head.manifest.iter().try_for_each(|manifest| manifest.save(&*stage))?;
        }
    }
    let manifest = staged.as_ref().map(|staged| &staged.manifest).or(head.manifest.as_ref());
    let segment_size = manifest.map_or(BucketConfig::SEGMENT_SIZE, |manifest| manifest.segment_size);
    let (config, listed) = (BucketConfig::new(Durability::Nvram, 512 * MIB, Duration::ZERO), remote.segments().await?);
    let disk = BucketDisk::new(config, remote, stage, site.cache, segment_size, (head, Tag::new()), listed)?;
    Ok(devices_of(disk, buffer, site.devices.index))
}

/// Differs after every commit, so fsck can tell that a server has been at work.
pub async fn version(bucket: &dyn Bucket) -> Result<Option<Tag>> {
    Ok(bucket.get(HEAD).await?.map(|(_, tag)| tag))
}

/// The head to go on from. An empty bucket gets an empty one.
async fn usable(found: Option<Head>, remote: &Remote, must_exist: bool) -> Result<Head> {
    let place = remote.place(HEAD);
    match found {
        Some(head) if head.is_arriving => {
            Err(Error::invalid(format!("{place}: `spritefs migrate` has not finished; run it again")))
        }
        Some(head) => Ok(head),
        None if !remote.segments().await?.is_empty() => {
            Err(Error::damaged(format!("{place} is missing, though the store has data; restore it from a backup")))
        }
        None if must_exist => Err(Error::invalid(format!("there is no store: {place} is missing; check --segments"))),
        None => Ok(Head::default()),
    }
}

fn check_sizes(config: &BucketConfig, store: StoreConfig) -> Result<()> {
    let least = MIN_LOCAL_SEGMENTS * store.segment_size.max(config.chunk);
    if config.local_bytes < least {
        return Err(Error::invalid(format!(
            "with this store's segments, --segment-cache must be at least {}",
            spell_size(least)
        )));
    }
    store.check()
}

/// Makes the stage what a killed server would have left, but for its checkpoint.
async fn restore(remote: &Remote, head: &Head, stage: &dyn Disk, buffer: &mut Buffer) -> Result<()> {
    stage.remove(&[Object::Checkpoint])?;
    // The owner stays, as the sign that the buffer may be half made.
    stage.remove(&Vec::from_iter(stage.list()?.into_iter().filter(|object| *object != Object::Owner)))?;
    stage.replace(Object::Owner, &head.owner.to_le_bytes())?;
    let Some(manifest) = &head.manifest else { return Ok(()) };
    for run in &manifest.runs {
        remote.download_run(*run, stage).await?;
    }
    let mut open = Vec::new();
    for piece in &head.pieces {
        open.extend_from_slice(&remote.get_needed(piece).await?);
    }
    open.extend_from_slice(&head.inline);
    if !open.is_empty() {
        stage.replace(Object::Segment(head.open_segment()), &open)?;
    }
    buffer.format(manifest.owner(), 0, manifest.position)
}

fn devices_of(bucket: BucketDisk, buffer: Buffer, index: Box<dyn Index>) -> Devices {
    let bucket = Arc::new(bucket);
    Devices { disk: bucket.clone(), nvram: buffer.into_nvram(), index, bucket: Some(bucket) }
}
