//! A mount's beginning, upkeep and end.

use std::fs::File;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use fuser::{Config, MountOption, Session, SessionACL};
use parking_lot::Mutex;
use rustix::mount::UnmountFlags;
use spritefs_client::{Connector, Negotiation};
use spritefs_common::text::printable;
use spritefs_common::units::spell_size;
use spritefs_common::{Error, ErrorKind, Result};
use tokio::sync::watch;
use tokio::task::{JoinSet, spawn_blocking};
use tokio::time::Instant;

use crate::context::{Context, Identity};
use crate::fuse::Adapter;
use crate::kernel::{Kernel, Notices};
use crate::kernel::{pages, recall};
use crate::memory::Programs;
use crate::mount_table;
use crate::posix::{commands, opening};
use crate::recorder::Recorder;
use crate::saved_graphs::SavedGraphs;
use crate::tree::Tree;

/// Also the longest that a mapping shows old bytes of a file that other clients keep writing.
const UPKEEP_PERIOD: Duration = Duration::from_secs(1);
const ROUNDS_PER_SAVED_GRAPH: u64 = 600;
const MAX_THREADS: usize = 4;
/// The oldest that `tests/mount/kernels.sh` runs on.
const OLDEST_TESTED_KERNEL: [u32; 2] = [6, 1];

pub struct Settings {
    /// `HOST:PORT`, or several with commas between.
    pub servers: String,
    /// What is mounted of their tree.
    pub subtree: String,
    pub directory: PathBuf,
    pub connector: Connector,
    pub restrictions: Restrictions,
    pub record: Option<PathBuf>,
    /// Where the prefetch graph is kept.
    pub cache_directory: Option<PathBuf>,
}

/// What the kernel enforces.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Restrictions {
    pub is_read_only: bool,
    /// Unless it is said: only if root mounts.
    pub allows_others: Option<bool>,
    pub honours_suid: bool,
    pub honours_devices: bool,
    pub forbids_exec: bool,
    pub syncs_writes: bool,
}

impl Restrictions {
    fn config(self, source: &str) -> Config {
        let (mut config, subtype) = (Config::default(), MountOption::CUSTOM("subtype=spritefs".into()));
        config.mount_options =
            vec![MountOption::FSName(source.into()), subtype, MountOption::DefaultPermissions, MountOption::NoAtime];
        let chosen = [
            (self.is_read_only, MountOption::RO),
            (self.honours_suid, MountOption::Suid),
            (self.honours_devices, MountOption::Dev),
            (self.forbids_exec, MountOption::NoExec),
            (self.syncs_writes, MountOption::Sync),
        ];
        config.mount_options.extend(chosen.into_iter().filter_map(|(is_chosen, option)| is_chosen.then_some(option)));
        let allows_others = self.allows_others.unwrap_or(rustix::process::geteuid().is_root());
        config.acl = if allows_others { SessionACL::All } else { SessionACL::Owner };
        config.n_threads = Some(std::thread::available_parallelism().map_or(1, usize::from).clamp(2, MAX_THREADS));
        config
    }
}

pub struct Mount {
    adapter: Adapter,
    /// Its sender is dropped when the kernel has let go of the mount.
    connection: watch::Receiver<()>,
    graphs: Arc<Mutex<SavedGraphs>>,
    _upkeep: JoinSet<()>,
}

/// Clears away a mount whose process has died.
fn prepare(directory: &Path) -> Result<PathBuf> {
    let directory = mount_table::resolve(directory)?;
    let shown = printable(directory.as_os_str().as_encoded_bytes());
    if mount_table::has_mount_on(&directory) {
        if !crate::control::has_died(&directory) {
            return Err(Error::invalid(format!("{shown} is mounted already; unmount it first")));
        }
        mount_table::unmount(&directory, UnmountFlags::DETACH)?;
    }
    if directory.is_dir() {
        Ok(directory)
    } else {
        Err(Error::invalid(format!("{shown} is not a directory; only one can be mounted on")))
    }
}

fn is_older_than_tested(release: &str) -> bool {
    let version = release.split(|letter: char| !letter.is_ascii_digit()).map_while(|part| part.parse::<u32>().ok());
    version.take(2).lt(OLDEST_TESTED_KERNEL)
}

fn warn_of_old_kernel() {
    let (release, [major, minor]) = (printable(rustix::system::uname().release().to_bytes()), OLDEST_TESTED_KERNEL);
    if is_older_than_tested(&release) {
        tracing::warn!("Linux {release} is older than {major}.{minor}, the oldest on which mounts are tested");
    }
}

fn recorder(file: &Path, Connector { config, .. }: &Connector) -> Result<Recorder> {
    let [cache, nvram] = [config.cache, config.nvram].map(spell_size);
    let [policy, consistency, prefetch] = [config.policy.name(), config.consistency.name(), config.prefetch.name()];
    let flags = format!(
        "--like mount --policy {policy} --consistency {consistency} --cache {cache} --nvram {nvram} --prefetch {prefetch}"
    );
    Recorder::to(file, &flags)
}

impl Mount {
    /// Returns once programs can use it.
    pub async fn start(settings: Settings) -> Result<Mount> {
        let Settings { servers, subtree, directory, mut connector, restrictions, record, cache_directory } = settings;
        warn_of_old_kernel();
        let (directory, programs) = (prepare(&directory)?, Arc::new(Programs::default()));
        connector.config.cache_covers_all = true;
        connector.config.negotiation = Some(Negotiation { rival: programs.clone(), penalty: Duration::ZERO });
        let (tree, root) = Tree::at(connector.connect(&servers).await?, &subtree).await?;
        let recorder = match record.map(|file| recorder(&file, &connector)).transpose() {
            Ok(recorder) => recorder.unwrap_or_default(),
            Err(error) => return tree.domains.detach().await.and(Err(error)),
        };
        let source = if subtree == "/" { servers } else { format!("{servers}:{subtree}") };
        let (config, Connector { config: client, meter, .. }) = (restrictions.config(&source), connector);
        let identity = Identity {
            source,
            directory,
            policy: client.policy.name(),
            consistency: client.consistency.name(),
            meter,
            device: OnceLock::new(),
        };
        let cx = Arc::new(Context::new(identity, tree, Kernel::new(root), recorder, programs.clone()));
        let (graphs, mut upkeep) = (Arc::new(Mutex::new(SavedGraphs::new(cache_directory))), JoinSet::new());
        cx.tree.clients().iter().for_each(|client| graphs.lock().load(client));
        let (arbitrated, runtime) = (Arc::downgrade(&cx), tokio::runtime::Handle::current());
        spawn_blocking(move || {
            programs.arbitrate(client.cache, &runtime, || Some(arbitrated.upgrade()?.tree.clients()))
        });
        upkeep.spawn(keep_up(cx.clone(), graphs.clone()));
        let adapter = Adapter {
            cx,
            runtime: tokio::runtime::Handle::current(),
            is_closed: Arc::default(),
            poller: Arc::default(),
        };
        match connect_kernel(&adapter, &config) {
            Ok(connection) => {
                let Identity { directory, device, .. } = &adapter.cx.identity;
                mount_table::device_on(directory).into_iter().for_each(|found| _ = device.set(found));
                Ok(Mount { adapter, connection, graphs, _upkeep: upkeep })
            }
            Err(cause) => {
                _ = adapter.cx.tree.domains.detach().await;
                let place = adapter.cx.identity.directory.display();
                let needs = "a mount needs /dev/fuse, and either root or fusermount3 and a directory of your own";
                Err(Error::new(
                    ErrorKind::Io,
                    format!("cannot mount on {place}: {}; {needs}", printable(cause.to_string().trim())),
                ))
            }
        }
    }

    pub async fn unmounted(&self) {
        _ = self.connection.clone().changed().await;
    }

    /// Unmounts, even if files are open, and from then on answers nothing.
    pub async fn close(&self) -> Result<()> {
        let cx = &self.adapter.cx;
        let device = cx.identity.device.get();
        let unmounted = match self.connection.has_changed() {
            // After a lazy unmount, another mount may have taken the place.
            Ok(_) if device.is_some() && mount_table::device_on(&cx.identity.directory).as_ref() == device => {
                let directory = cx.identity.directory.clone();
                spawn_blocking(move || mount_table::unmount(&directory, UnmountFlags::DETACH)).await.unwrap_or(Ok(()))
            }
            _ => Ok(()),
        };
        let collected = commands::collect_stores(cx).await;
        self.adapter.is_closed.store(true, Ordering::SeqCst);
        recall::let_go_of_all(&cx.kernel).await;
        cx.tree.clients().iter().for_each(|client| self.graphs.lock().save(client));
        collected.and(unmounted).and(cx.recorder.finish())
    }

    pub async fn drain(&self) -> Result<()> {
        commands::drain(&self.adapter.cx).await
    }

    /// Writes back what is left, and ends the sessions.
    pub async fn detach(&self) -> Result<()> {
        self.adapter.cx.tree.domains.detach().await
    }

    /// Dirty bytes, and queued changes to names.
    pub fn unsent(&self) -> (u64, usize) {
        let clients = self.adapter.cx.tree.clients();
        (
            clients.iter().map(|client| client.status().activity().dirty_bytes).sum(),
            clients.iter().map(|client| client.status().queued_changes()).sum(),
        )
    }
}

fn connect_kernel(adapter: &Adapter, config: &Config) -> std::io::Result<watch::Receiver<()>> {
    let session = Session::new(adapter.clone(), &adapter.cx.identity.directory, config)?;
    let device = File::from(session.as_fd().try_clone_to_owned()?);
    adapter.poller.connect(device.try_clone()?);
    let can_expire = adapter.cx.abilities().expires_names;
    adapter.cx.kernel.connect(Notices::new(session.notifier(), device, can_expire));
    let ((connected, connection), kernel) = (watch::channel(()), adapter.cx.kernel.clone());
    std::thread::Builder::new().name("fuse".into()).spawn(move || {
        _ = session.run().inspect_err(|cause| tracing::error!("the kernel's connection has failed: {cause}"));
        kernel.forget_all();
        drop(connected);
    })?;
    Ok(connection)
}

async fn keep_up(cx: Arc<Context>, graphs: Arc<Mutex<SavedGraphs>>) {
    let (Context { tree, kernel, recorder, relocator, .. }, mut lapses) = (&*cx, Vec::new());
    for round in 1u64.. {
        let clients = tree.clients();
        let before =
            std::mem::replace(&mut lapses, Vec::from_iter(clients.iter().map(|client| client.lender().lapses())));
        // The kernel's clock stands still while the machine is suspended, and a lease's does not.
        if before.iter().zip(&lapses).any(|(before, now)| before.is_some() && before != now) {
            recall::let_go_of_all(kernel).await;
        }
        if before.iter().zip(&lapses).any(|(before, now)| now.is_some() && before != now) {
            let cx = cx.clone();
            tokio::spawn(async move { opening::guard_running_programs(&cx).await });
        }
        kernel.state().forget_expired(relocator.has_lock_holders(), Instant::now());
        pages::drop_unleased(kernel, |node| tree.locate(node));
        recorder.flush();
        for client in &clients {
            graphs.lock().load(client);
            if round.is_multiple_of(ROUNDS_PER_SAVED_GRAPH) {
                graphs.lock().save(client);
            }
        }
        tokio::time::sleep(UPKEEP_PERIOD).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn kernels_are_compared_by_number() {
        let releases = ["5.15.0-91-generic", "6.0.19", "6.1.0-59-cloud-amd64", "6.12.1+deb12", "10.0"];
        assert_eq!(releases.map(is_older_than_tested), [true, true, false, false, false]);
    }
}
