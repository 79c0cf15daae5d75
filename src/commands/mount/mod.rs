//! `spritefs mount` mounts a server's files on a directory, and serves them until they are unmounted. Before it exits,
//! it sends the servers whatever the client still holds.

mod background;
pub mod conventions;

use std::cell::Cell;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::{ArgAction, Args};
use spritefs_client::{CACHE_FLOOR, Connector, Consistency, Policy, Prefetch};
use spritefs_common::limits::BLOCK_SIZE;
use spritefs_common::text::printable;
use spritefs_common::units::{MIB, parse_duration, parse_size};
use spritefs_common::{Error, ErrorKind, Result};
use spritefs_mount::{Mount, Settings, machine_memory, mount_table};

use super::network::Connecting;
use super::{interruption, on_or_off, one_of, runtime};

/// `hybrid` takes no NVRAM file, and so would retain nothing.
const POLICIES: [Policy; 6] = {
    use Policy::*;
    [NoCache, WriteThrough, WriteOnClose, Delayed, WriteAside, Unified]
};
const DEFAULT_NVRAM: u64 = 64 * MIB;
const NVRAM_PATIENCE: Duration = Duration::from_secs(5);
const RETRY_PERIOD: Duration = Duration::from_secs(5);

#[derive(Args)]
pub struct Arguments {
    /// Any server of the tree, or several with commas between; and the directory of it to mount
    #[arg(value_name = "HOST:PORT[:/PATH]")]
    source: String,
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    /// Stay until it is unmounted, and log to standard error
    #[arg(long, short)]
    foreground: bool,
    /// Keep writes in this file instead of sending them after the delay. They then survive a kill, and fsync stays local
    #[arg(long, value_name = "FILE")]
    nvram_file: Option<PathBuf>,
    /// How much it keeps; the file takes about four times that [default: 64MiB]
    #[arg(long, value_parser = parse_size, value_name = "SIZE", requires = "nvram_file")]
    nvram: Option<u64>,
    /// The most that the cache grows to; it gives way to programs [default: half of the memory]
    #[arg(long, value_parser = parse_size, value_name = "SIZE")]
    cache: Option<u64>,
    /// When written data leaves [default: delayed; unified with --nvram-file]
    #[arg(long, value_parser = one_of(&POLICIES, Policy::name))]
    policy: Option<Policy>,
    /// The age at which `delayed` writes back
    #[arg(long, default_value = "30s", value_parser = parse_duration, value_name = "TIME")]
    delay: Duration,
    /// How the cache is kept coherent; `sprite` asks the server at every step
    #[arg(long, default_value = "lease", value_parser = one_of(&Consistency::ALL, Consistency::name))]
    consistency: Consistency,
    /// What is done about the files that are likely to be opened next
    #[arg(long, default_value = "auto", value_parser = one_of(&Prefetch::ALL, Prefetch::name))]
    prefetch: Prefetch,
    /// Send and fetch a file that is like a cached one as its difference from that
    #[arg(long, default_value = "on", action = ArgAction::Set, value_parser = one_of(&[true, false], on_or_off))]
    deltas: bool,
    /// Write what programs do to this file, as a trace for `replay`
    #[arg(long, value_name = "TRACE")]
    record: Option<PathBuf>,
    /// Where it logs in the background [default: under ~/.local/state/spritefs]
    #[arg(long, value_name = "FILE", conflicts_with = "foreground")]
    log_file: Option<PathBuf>,
    /// ro, allow_other, owner_only, suid, dev, noexec, sync; or any flag here, as in cache=1GiB
    #[arg(short, value_name = "KEY[=VALUE],...", value_delimiter = ',')]
    options: Vec<String>,
    #[command(flatten)]
    connecting: Connecting,
}

/// The directory for our files of one kind, as the XDG specification has it.
fn user_directory(variable: &str, in_home: &str) -> Option<PathBuf> {
    let named = std::env::var_os(variable).map(PathBuf::from).filter(|path| path.is_absolute());
    Some(named.or_else(|| Some(std::env::home_dir()?.join(in_home)))?.join("spritefs"))
}

impl Arguments {
    fn connector(&self) -> Result<Connector> {
        let policy = self.policy.unwrap_or(if self.nvram_file.is_some() { Policy::Unified } else { Policy::Delayed });
        let (cache, nvram) = (self.cache.unwrap_or(machine_memory() / 2), self.nvram.unwrap_or(DEFAULT_NVRAM));
        if policy.uses_nvram() != self.nvram_file.is_some() {
            return Err(Error::invalid("--policy unified and write-aside need --nvram-file, and no other takes one"));
        } else if cache.min(nvram) < CACHE_FLOOR * BLOCK_SIZE {
            return Err(Error::invalid(
                "--cache and --nvram must be at least 128KiB; --policy no-cache turns caching off",
            ));
        }
        let mut connector = Connector::new(self.connecting.credentials()?, policy);
        connector.nvram_file = self.nvram_file.as_deref().map(|file| self.outside(file, "--nvram-file")).transpose()?;
        connector.nvram_patience = NVRAM_PATIENCE;
        connector.config = connector.config.like_mount();
        let config = &mut connector.config;
        (config.cache, config.nvram, config.delay) = (cache, nvram, self.delay);
        (config.consistency, config.prefetch, config.deltas) = (self.consistency, self.prefetch, self.deltas);
        Ok(connector)
    }

    /// A mount that used a file of its own would wait for itself.
    fn outside(&self, file: &Path, flag: &str) -> Result<PathBuf> {
        let whole = |path: &Path| std::path::absolute(path).map_err(|cause| Error::invalid(format!("{flag}: {cause}")));
        if whole(file)?.starts_with(whole(&self.directory)?) {
            return Err(Error::invalid(format!("{flag} is inside the directory to be mounted; put it elsewhere")));
        }
        whole(file)
    }

    fn settings(&self) -> Result<Settings> {
        let (servers, subtree) = self.source.split_once(":/").unwrap_or((&self.source, ""));
        if servers.contains('/')
            || servers.rsplit(']').next().is_some_and(|last| !last.contains(',') && last.matches(':').count() > 1)
        {
            let source = printable(&self.source);
            return Err(Error::invalid(format!("{source}: write a subtree as HOST:PORT:/PATH")));
        }
        let record = self.record.as_deref().map(|file| self.outside(file, "--record")).transpose()?;
        if record
            .as_deref()
            .and_then(Path::extension)
            .is_some_and(|ending| ["gz", "zst", "zstd", "bz2", "xz"].iter().any(|packed| ending == *packed))
        {
            return Err(Error::invalid("--record writes plain CSV; `trace convert` can compress it afterwards"));
        }
        Ok(Settings {
            servers: servers.into(),
            subtree: format!("/{subtree}"),
            directory: self.directory.clone(),
            connector: self.connector()?,
            restrictions: conventions::restrictions(&self.options)?,
            record,
            cache_directory: user_directory("XDG_CACHE_HOME", ".cache").and_then(|cache| self.outside(&cache, "").ok()),
        })
    }
}

pub fn run(arguments: Arguments) -> Result<()> {
    let settings = arguments.settings()?;
    // Before a log is made for it.
    mount_table::resolve(&arguments.directory)?;
    let log = match (arguments.foreground, background::is_the_one()) {
        (true, _) => None,
        (false, true) => Some(background::leave_terminal(arguments.log_file.as_deref(), &arguments.directory)?),
        (false, false) => return background::start(),
    };
    spritefs_common::allocator::prepare_for_cache();
    let runtime = runtime()?;
    let outcome = runtime.block_on(async {
        let (mount, stop, hang_up) = (Mount::start(settings).await?, interruption()?, background::hang_up()?);
        // Staying in a directory would keep its file system busy.
        _ = std::env::set_current_dir("/");
        log.map(background::announce).transpose()?;
        tracing::info!("mounted {} on {}", printable(&arguments.source), arguments.directory.display());
        let was_told = tokio::select! {
            () = mount.unmounted() => false,
            () = stop => true,
            () = hang_up => true,
        };
        // Nobody would see this process fail, and only it has the data.
        let persists = !arguments.foreground && arguments.nvram_file.is_none();
        let fate = if arguments.nvram_file.is_some() {
            "kept in the NVRAM file: mount again, or run `spritefs recover`"
        } else {
            "lost"
        };
        finish(&mount, was_told, persists, fate).await
    });
    runtime.shutdown_background();
    outcome
}

/// A shutdown unmounts and signals at once, so the first signal only ends the retries, and the second gives up. `fate`
/// is that of what has not been sent by then.
async fn finish(mount: &Mount, was_told: bool, persists: bool, fate: &str) -> Result<()> {
    let (signal, was_told, mut closed) = (interruption()?, Cell::new(was_told), Ok(()));
    if !was_told.get() {
        tracing::info!("unmounted; writing back what remains");
    }
    let stop = async {
        signal.await;
        if !was_told.replace(true) {
            let second = interruption()?;
            tracing::info!("finishing the write-back; another signal gives it up");
            second.await;
        }
        Ok::<(), Error>(())
    };
    let mut stop = std::pin::pin!(stop);
    let drain = async {
        closed = mount.close().await;
        while let Err(error) = mount.drain().await {
            if !persists || was_told.get() {
                return Err(error);
            }
            tracing::warn!("{error}; trying again until this process is stopped");
            tokio::time::sleep(RETRY_PERIOD).await;
        }
        Ok(())
    };
    let drained = tokio::select! {
        drained = drain => drained,
        stopped = &mut stop => {
            stopped?;
            let (bytes, changes) = mount.unsent();
            Err(Error::unavailable(format!("stopped while {bytes} bytes and {changes} changes to names are not on the server")))
        }
    };
    drained.map_err(|error| Error::new(error.kind(), format!("{error}; they are {fate}")))?;
    let detached = tokio::select! {
        detached = mount.detach() => detached,
        stopped = stop => stopped.and(Err(Error::unavailable("this process was stopped"))),
    };
    match detached {
        Err(error) if error.kind() == ErrorKind::Unavailable => {
            tracing::warn!("all is written, but the session has not ended: {error}")
        }
        detached => detached?,
    }
    closed
}
