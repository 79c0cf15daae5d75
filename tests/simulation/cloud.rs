//! A bucket that is slow, throttles, fails, loses replies, and completes requests long after they were given up.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{DefaultHasher, Hasher};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard};
use spritefs_common::{Error, Result};
use spritefs_server::store::bucket::{Bucket, Condition, Tag};
use tokio::time::{Instant, sleep, sleep_until};

use crate::devices::Process;
use crate::world::{LEASE, World};

pub type Objects = BTreeMap<String, Bytes>;

pub struct Weather {
    /// Of each kind, for a request.
    pub fault_chance: f64,
    pub outage_end: Instant,
}

pub struct Cloud {
    world: Arc<World>,
    pub objects: Mutex<Objects>,
    weather: Mutex<Weather>,
    /// Only these may be there without being needed.
    pub once_deleted: Mutex<BTreeSet<String>>,
}

/// One process's way to the bucket. Without a process, it is an observer's, which is instant and never fails.
pub struct Uplink {
    cloud: Arc<Cloud>,
    process: Option<Process>,
    /// Until then requests stand still, as in a process that is frozen.
    pub stall_end: Mutex<Instant>,
}

impl Cloud {
    pub fn new(world: Arc<World>) -> Arc<Cloud> {
        let weather = Mutex::new(Weather { fault_chance: 0.0, outage_end: Instant::now() });
        Arc::new(Cloud { world, objects: Mutex::default(), weather, once_deleted: Mutex::default() })
    }

    pub fn weather(&self) -> MutexGuard<'_, Weather> {
        self.weather.lock()
    }

    pub fn uplink(self: &Arc<Cloud>, process: Option<Process>) -> Arc<Uplink> {
        Arc::new(Uplink { cloud: self.clone(), process, stall_end: Mutex::new(Instant::now()) })
    }

    fn strikes(&self, fault: &'static str) -> bool {
        let strikes = self.world.chance(self.weather().fault_chance);
        self.world.count(fault, strikes.into());
        strikes
    }

    async fn delay(&self) {
        let most = if self.strikes("slow bucket requests") { LEASE } else { Duration::from_millis(40) };
        sleep(self.world.span(most)).await
    }
}

/// As on S3, it follows from the contents.
fn tag(bytes: &[u8]) -> Tag {
    let mut hasher = DefaultHasher::new();
    hasher.write(bytes);
    hasher.finish().to_string()
}

impl Uplink {
    fn admit(&self, process: &Process) -> Result<()> {
        let cloud = &self.cloud;
        let is_out = cloud.weather().outage_end > Instant::now();
        match () {
            () if !process.is_alive() || is_out => Err(Error::unavailable("connection refused")),
            () if cloud.strikes("throttled bucket requests") => Err(Error::unavailable("503 Slow Down")),
            () if cloud.strikes("failed bucket requests") => Err(Error::unavailable("500 Internal Error")),
            () => Ok(()),
        }
    }

    /// It travels by itself, so it can land after its sender has given up or died.
    async fn request<T: Send + 'static>(&self, effect: impl FnOnce(&mut Objects) -> T + Send + 'static) -> Result<T> {
        let Some(process) = &self.process else { return Ok(effect(&mut self.cloud.objects.lock())) };
        self.cloud.delay().await;
        self.admit(process)?;
        let (cloud, is_late) = (self.cloud.clone(), self.cloud.strikes("bucket requests that land late"));
        let lateness = if is_late { cloud.world.span(10 * LEASE) } else { Duration::ZERO };
        let landing = (Instant::now() + lateness).max(*self.stall_end.lock());
        let landed = tokio::spawn(async move {
            sleep_until(landing).await;
            effect(&mut cloud.objects.lock())
        });
        if is_late {
            return Err(Error::unavailable("timed out"));
        }
        let outcome = landed.await.unwrap();
        self.cloud.delay().await;
        let stall_end = *self.stall_end.lock();
        sleep_until(stall_end).await;
        if self.cloud.strikes("lost bucket replies") {
            Err(Error::unavailable("connection reset"))
        } else {
            Ok(outcome)
        }
    }
}

#[async_trait]
impl Bucket for Uplink {
    fn place(&self, name: &str) -> String {
        format!("bucket/{name}")
    }

    async fn get(&self, name: &str) -> Result<Option<(Bytes, Tag)>> {
        let name = name.to_owned();
        self.request(move |objects| objects.get(&name).map(|bytes| (bytes.clone(), tag(bytes)))).await
    }

    fn read(&self, name: &str, bytes: Range<u64>) -> Result<Option<Bytes>> {
        self.process.iter().try_for_each(|process| self.admit(process))?;
        self.cloud.world.count("ranged reads", self.process.is_some().into());
        let part = |all: &Bytes| all.slice(all.len().min(bytes.start as usize)..all.len().min(bytes.end as usize));
        Ok(self.cloud.objects.lock().get(name).map(part))
    }

    async fn put(&self, name: &str, bytes: Bytes, condition: Condition) -> Result<Option<Tag>> {
        let name = name.to_owned();
        let put = move |objects: &mut Objects| {
            let holds = match condition {
                Condition::Anything => true,
                Condition::Nothing => !objects.contains_key(&name),
                Condition::Version(wanted) => objects.get(&name).is_some_and(|found| tag(found) == wanted),
            };
            holds.then(|| tag(&bytes)).inspect(|_| drop(objects.insert(name, bytes)))
        };
        // The library sends a put again by itself, and then meets what the first has left.
        if self.process.is_some() && self.cloud.strikes("repeated puts") {
            _ = self.request(put.clone()).await;
        }
        self.request(put).await
    }

    async fn delete(&self, names: Vec<String>) -> Result<()> {
        let segments = names.iter().filter(|name| name.starts_with("segments/")).count();
        let (cloud, places) = (self.cloud.clone(), Vec::from_iter(names.iter().map(|name| self.place(name))));
        let delete = move |objects: &mut Objects| {
            objects.retain(|name, _| !names.contains(name));
            cloud.once_deleted.lock().extend(places);
        };
        self.request(delete).await?;
        self.cloud.world.count("deleted objects", segments as u64);
        Ok(())
    }

    async fn list(&self, folder: &str) -> Result<Vec<String>> {
        let folder = format!("{folder}/");
        self.request(move |objects| objects.keys().filter(|name| name.starts_with(&folder)).cloned().collect()).await
    }
}
