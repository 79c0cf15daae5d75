//! The bucket of a killed server as format version 1 wrote it, whole and with bits flipped.
//!
//! `SPRITEFS_IMAGES=DIR` keeps the image that today's code writes, for when there is a new version to check in.

use std::fs;
use std::path::{Path, PathBuf};

use spritefs_client::{Consistency, Policy};
use spritefs_server::fsck;
use spritefs_server::store::bucket::Durability;
use spritefs_server::store::{Devices, Site, inspect};
use tokio::time::sleep;

use crate::cloud::{Cloud, Objects};
use crate::setting::{get, play, put};
use crate::world::{LEASE, World};

/// In the order of writing, which leaves each in the kind of object that it is named after.
fn files() -> [(&'static str, Vec<u8>); 3] {
    let bytes = |length: u32| Vec::from_iter((0..length).map(|at| (at % 251) as u8));
    [("segments", bytes(20_000)), ("pieces", bytes(3000)), ("head", bytes(10))]
}

fn load(top: &Path, path: &Path) -> Objects {
    match path.read_dir() {
        Ok(entries) => entries.flat_map(|entry| load(top, &entry.unwrap().path())).collect(),
        Err(_) => [(path.strip_prefix(top).unwrap().display().to_string(), fs::read(path).unwrap().into())].into(),
    }
}

fn version_1() -> Objects {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/images/v1/bucket");
    load(&folder, &folder)
}

fn take_over(image: Objects) {
    for kind in ["head", "pieces/", "segments/", "checkpoints/"] {
        assert!(image.keys().any(|name| name.starts_with(kind)), "no {kind} in {:?}", image.keys());
    }
    play(Durability::Bucket, async |setting| {
        *setting.cloud().objects.lock() = image;
        let client = setting.client(Policy::NoCache, Consistency::Sprite).await;
        for (path, contents) in files() {
            assert!(get(&client, path).await.unwrap() == contents, "{path}");
        }
    });
}

#[test]
fn a_bucket_that_is_written_today_opens() {
    let scratch = tempfile::tempdir().unwrap();
    let folder = std::env::var_os("SPRITEFS_IMAGES").map_or(scratch.path().to_owned(), PathBuf::from).join("bucket");
    play(Durability::Bucket, async |setting| {
        let client = setting.client(Policy::NoCache, Consistency::Sprite).await;
        for (path, contents) in files() {
            put(&client, path, &contents).await.unwrap();
            if path == "segments" {
                setting.service.running().await.settle().unwrap();
            }
        }
        sleep(LEASE).await;
        for (name, bytes) in setting.cloud().objects.lock().iter() {
            let path = folder.join(name);
            fs::create_dir_all(path.parent().unwrap()).and_then(|()| fs::write(path, bytes)).unwrap();
        }
    });
    take_over(load(&folder, &folder));
}

#[test]
fn a_bucket_that_version_1_wrote_opens() {
    take_over(version_1());
}

#[tokio::test(start_paused = true)]
async fn a_flipped_bit_or_a_missing_object_in_a_bucket_is_reported() {
    let (whole, mut random) = (version_1(), fastrand::Rng::with_seed(1));
    let is_clean = async |image: Objects| {
        let cloud = Cloud::new(World::new(fastrand::Rng::with_seed(1), 1, true));
        *cloud.objects.lock() = image;
        let site = Site { devices: Devices::in_memory(), cache: tempfile::tempfile().unwrap() };
        let report = inspect(site, cloud.uplink(None)).await.and_then(fsck::check);
        report.is_ok_and(|report| report.findings.problem_count == 0)
    };
    assert!(is_clean(whole.clone()).await);
    for (name, bytes) in &whole {
        let mut image = whole.clone();
        image.remove(name);
        assert!(!is_clean(image.clone()).await, "without {name}");
        for offset in (0..100).map(|_| random.usize(..bytes.len())).collect::<Vec<_>>() {
            let mut damaged = bytes.to_vec();
            damaged[offset] ^= 1 << random.u8(..8);
            image.insert(name.clone(), damaged.into());
            assert!(!is_clean(image.clone()).await, "{name} byte {offset}");
        }
    }
}
