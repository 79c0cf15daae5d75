//! Stores and a client's NVRAM file as format version 1 wrote them, whole and with bits flipped.
//!
//! `SPRITEFS_IMAGES=DIR` keeps the images that today's code writes, for when there is a new version to check in.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use spritefs_client::{Client, ClientConfig, Journal, OpenMode, Policy};
use spritefs_common::nvram::{MappedNvram, MemoryNvram};
use spritefs_common::{ErrorKind, ManualClock, Result};
use spritefs_server::store::disk::{DirectoryDisk, Disk, MemoryDisk, Object};
use spritefs_server::store::{Devices, StoreConfig};
use spritefs_server::{Server, ServerConfig, fsck};

use crate::support::{copy_tree, get, noise, put, spritefs};

fn start(devices: Devices) -> Result<Server> {
    let store = StoreConfig { segment_size: 16 << 10, nvram: 4096, ..StoreConfig::default() };
    let config =
        ServerConfig { lease: Duration::from_secs(1), ..ServerConfig::new(store, Arc::new(ManualClock::default()), 1) };
    Server::start(devices, config).inspect(|server| drop(tokio::spawn(server.clone().keep_leases())))
}

async fn attach(
    server: &Server,
    policy: Policy,
    journal: Option<(Journal, spritefs_client::Retained)>,
) -> Result<Client> {
    Client::resume(Arc::new(server.clone()), ClientConfig::new("image", policy), journal).await
}

async fn write_images(folder: &Path) {
    let stopped = folder.join("stopped");
    let server = start(Devices::in_directory(&stopped, None, 1 << 20).unwrap()).unwrap();
    let client = attach(&server, Policy::WriteThrough, None).await.unwrap();
    client.make_directory("d").await.unwrap();
    put(&client, "d/old", &noise(1, 20_000)).await;
    client.link("d/old", "hard").await.unwrap();
    server.settle().unwrap();
    put(&client, "d/new", &noise(2, 20_000)).await;
    client.symlink("d/new", "soft").await.unwrap();
    let journal =
        Journal::open(Box::new(MappedNvram::open(&folder.join("client.nvram"), true).unwrap()), 4096, 1, false);
    let holder = attach(&server, Policy::Unified, Some(journal.unwrap())).await.unwrap();
    let held = holder.open("held", OpenMode::Create).await.unwrap();
    holder.write(&held, 0, b"only in NVRAM").await.and(holder.fsync(&held).await).unwrap();
    put(&client, "last", b"only in the buffer").await;
    client.detach().await.unwrap();
    copy_tree(&stopped, &folder.join("killed"));
    server.stop().unwrap();
    ["stopped", "killed"].iter().for_each(|store| std::fs::remove_dir_all(folder.join(store).join("index")).unwrap());
}

/// By object; the buffer is under `None`.
#[derive(Clone)]
struct Image(BTreeMap<Option<Object>, Vec<u8>>);

impl Image {
    fn load(store: &Path) -> Image {
        let copy = tempfile::tempdir().unwrap();
        copy_tree(store, copy.path());
        let objects = DirectoryDisk::open(copy.path()).unwrap().list().unwrap().into_iter().map(Some).chain([None]);
        Image(
            objects
                .map(|object| (object, std::fs::read(store.join(object.map_or("nvram".into(), Object::name))).unwrap()))
                .collect(),
        )
    }

    fn devices(&self) -> Devices {
        let disk = MemoryDisk::default();
        self.0
            .iter()
            .for_each(|(object, bytes)| object.iter().for_each(|object| disk.replace(*object, bytes).unwrap()));
        Devices::new(Arc::new(disk), Box::new(MemoryNvram::holding(self.0[&None].clone())))
    }

    /// Whatever can be read is right.
    async fn read_all(&self) -> Result<Server> {
        let server = start(self.devices())?;
        let client = attach(&server, Policy::NoCache, None).await?;
        for (path, contents) in
            [("hard", noise(1, 20_000)), ("soft", noise(2, 20_000)), ("last", b"only in the buffer".into())]
        {
            assert!(get(&client, path).await? == contents, "{path}");
        }
        client.detach().await.map(|()| server)
    }
}

fn version_1() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/images/v1")
}

async fn check_images(folder: &Path) {
    for store in ["stopped", "killed"] {
        let image = Image::load(&folder.join(store));
        let report = fsck::check(image.devices()).unwrap();
        assert_eq!((report.findings.problems, report.files, report.holders.len()), (vec![], 5, 1));
        let server = image.read_all().await.unwrap();
        let nvram = MemoryNvram::holding(std::fs::read(folder.join("client.nvram")).unwrap());
        let heir =
            attach(&server, Policy::Unified, Some(Journal::open_existing(Box::new(nvram), false).unwrap())).await;
        heir.unwrap().detach().await.unwrap();
        assert_eq!(
            get(&attach(&server, Policy::NoCache, None).await.unwrap(), "held").await.unwrap(),
            b"only in NVRAM"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn what_is_written_today_opens() {
    let scratch = tempfile::tempdir().unwrap();
    let folder = std::env::var_os("SPRITEFS_IMAGES").map_or(scratch.path().to_owned(), PathBuf::from);
    write_images(&folder).await;
    check_images(&folder).await;
}

#[tokio::test(start_paused = true)]
async fn what_version_1_wrote_opens() {
    check_images(&version_1()).await;
}

#[test]
fn a_flipped_bit_is_reported_and_never_served() {
    let mut random = fastrand::Rng::with_seed(1);
    for store in ["stopped", "killed"] {
        let whole = Image::load(&version_1().join(store));
        for (object, bytes) in &whole.0 {
            let ends = (0..48.min(bytes.len())).chain(bytes.len().saturating_sub(16)..bytes.len());
            for offset in ends.chain((0..100).map(|_| random.usize(..bytes.len()))).collect::<Vec<_>>() {
                let mut image = whole.clone();
                image.0.get_mut(object).unwrap()[offset] ^= 1 << random.u8(..8);
                let is_reported = fsck::check(image.devices()).unwrap().findings.problem_count > 0;
                let runtime =
                    tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
                let served = runtime.block_on(image.read_all()).map(drop);
                // While a server runs, its ring also has bytes that are on disk already, or that were never used.
                let may_be_spare = store == "killed" && object.is_none() && offset >= 4096;
                assert!(is_reported || (may_be_spare && served.is_ok()), "{store} {object:?} byte {offset}");
                assert!(
                    served
                        .as_ref()
                        .err()
                        .is_none_or(|error| matches!(error.kind(), ErrorKind::Damaged | ErrorKind::Invalid)),
                    "{served:?}"
                );
            }
        }
    }
}

#[test]
fn fsck_names_the_segment_and_the_files_and_changes_nothing() {
    let copy = tempfile::tempdir().unwrap();
    copy_tree(&version_1().join("killed"), copy.path());
    let fsck = || spritefs(&format!("fsck --data {}", copy.path().display()), "");
    assert!(fsck().out.contains("The store is clean. It was not stopped"));
    assert!(Image::load(copy.path()).0 == Image::load(&version_1().join("killed")).0);

    let segment = copy.path().join("segments/000000000000.seg");
    let mut bytes = std::fs::read(&segment).unwrap();
    bytes[9000] ^= 4;
    std::fs::write(&segment, bytes).unwrap();
    let damaged = fsck();
    damaged.assert_fails(1, &["000000000000.seg"]);
    assert!(
        damaged.out.contains("cannot be read in full: /d/old") && !damaged.out.contains("/d/new"),
        "{}",
        damaged.out
    );
    spritefs("fsck --data cases", "").assert_fails(2, &["holds no store"]);
}
