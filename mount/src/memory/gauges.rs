//! This module reads from the kernel how much memory is available, on the machine and in each cgroup that contains this
//! process. The mount uses the readings to size its cache. Both versions of cgroups are supported.

use std::path::{Path, PathBuf};
use std::time::Duration;

use spritefs_common::units::KIB;

use crate::mount_table::{self, Entry};

/// The files of one version of cgroups.
struct CgroupFiles {
    limits: &'static [&'static str],
    usage: &'static str,
    /// In `memory.stat`: what the kernel can take back by itself.
    reclaimable: &'static [&'static str],
}

const VERSION_1: CgroupFiles = CgroupFiles {
    limits: &["memory.limit_in_bytes"],
    usage: "memory.usage_in_bytes",
    reclaimable: &["total_inactive_file", "total_active_file"],
};
const VERSION_2: CgroupFiles = CgroupFiles {
    limits: &["memory.max", "memory.high"],
    usage: "memory.current",
    reclaimable: &["inactive_file", "active_file", "slab_reclaimable"],
};

/// In bytes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Reading {
    pub total: u64,
    pub available: u64,
}

pub struct Gauges {
    proc: PathBuf,
    groups: Vec<(PathBuf, &'static CgroupFiles)>,
}

fn read(file: PathBuf) -> String {
    std::fs::read_to_string(file).unwrap_or_default()
}

/// The number after `name`, at the start of a line.
fn value(text: &str, name: &str) -> Option<u64> {
    text.lines()
        .map(str::split_whitespace)
        .find_map(|mut words| (words.next()? == name).then(|| words.next()?.parse().ok())?)
}

impl Gauges {
    pub fn find() -> Gauges {
        Gauges::under(Path::new("/proc"), &mount_table::entries())
    }

    fn under(proc: &Path, mounts: &[Entry]) -> Gauges {
        let mut groups = Vec::new();
        for line in read(proc.join("self/cgroup")).lines() {
            let Some((controllers, group)) = line.split_once(':').and_then(|(_, rest)| rest.split_once(':')) else {
                continue;
            };
            let has_memory = |list: &str| list.split(',').any(|name| name == "memory");
            let (files_of_version, mount) = match controllers {
                "" => (&VERSION_2, mounts.iter().find(|mount| mount.kind == "cgroup2")),
                _ if has_memory(controllers) => {
                    (&VERSION_1, mounts.iter().find(|mount| mount.kind == "cgroup" && has_memory(&mount.options)))
                }
                _ => continue,
            };
            let Some(mount) = mount else { continue };
            let below = Path::new(group).strip_prefix(&mount.root).unwrap_or(Path::new(""));
            groups.extend(below.ancestors().map(|group| (mount.directory.join(group), files_of_version)));
        }
        groups.retain(|(group, files_of_version)| group.join(files_of_version.usage).exists());
        Gauges { proc: proc.into(), groups }
    }

    /// The memory that this process has, apart from mapped files.
    pub fn own_size(&self) -> u64 {
        value(&read(self.proc.join("self/status")), "RssAnon:").unwrap_or(0) * KIB
    }

    /// The machine's, and that of each group whose limit is lower.
    pub fn readings(&self) -> Vec<Reading> {
        let machine = read(self.proc.join("meminfo"));
        let [total, available] =
            ["MemTotal:", "MemAvailable:"].map(|name| value(&machine, name).map(|size| size * KIB));
        let of_group = |(group, files_of_version): &(PathBuf, &CgroupFiles)| {
            let number = |file: &&str| read(group.join(file)).trim().parse::<u64>().ok();
            let limit = files_of_version
                .limits
                .iter()
                .filter_map(number)
                .min()
                .filter(|limit| total.is_none_or(|all| *limit < all))?;
            let (usage, statistics) = (number(&files_of_version.usage)?, read(group.join("memory.stat")));
            let reclaimable: u64 =
                files_of_version.reclaimable.iter().filter_map(|name| value(&statistics, name)).sum();
            Some(Reading { total: limit, available: limit.saturating_sub(usage.saturating_sub(reclaimable)) })
        };
        let machine = total.zip(available).map(|(total, available)| Reading { total, available });
        machine.into_iter().chain(self.groups.iter().filter_map(of_group)).collect()
    }

    /// How long some task has waited for memory, in all.
    pub fn stalled(&self) -> Duration {
        let files = self
            .groups
            .iter()
            .map(|(group, _)| group.join("memory.pressure"))
            .chain([self.proc.join("pressure/memory")]);
        let total = |text: String| text.lines().next()?.rsplit_once("total=")?.1.parse().ok();
        Duration::from_micros(files.map(read).find_map(total).unwrap_or(0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_limit_above_the_process_is_read_in_both_versions() {
        let folder = tempfile::tempdir().unwrap();
        for (file, text) in [
            ("proc/self/cgroup", "4:cpu,memory:/box/job\n1:cpu:/other\n0::/a/b\n"),
            ("proc/meminfo", "MemTotal: 100 kB\nMemAvailable: 60 kB\n"),
            ("proc/pressure/memory", "some avg10=0.00 total=1\n"),
            ("one/job/memory.limit_in_bytes", "9000\n"),
            ("one/job/memory.usage_in_bytes", "8000\n"),
            ("one/job/memory.stat", "inactive_file 1\ntotal_inactive_file 300\ntotal_active_file 200\n"),
            ("one/memory.limit_in_bytes", "9223372036854771712\n"),
            ("one/memory.usage_in_bytes", "8000\n"),
            ("two/a/b/memory.max", "max\n"),
            ("two/a/b/memory.current", "10\n"),
            ("two/a/b/memory.pressure", "some avg10=0.00 total=7\nfull avg10=0.00 total=5\n"),
            ("two/a/memory.max", "5000\n"),
            ("two/a/memory.high", "4000\n"),
            ("two/a/memory.current", "4500\n"),
        ] {
            std::fs::create_dir_all(folder.path().join(file).parent().unwrap()).unwrap();
            std::fs::write(folder.path().join(file), text).unwrap();
        }
        let top = folder.path().display();
        let table =
            format!("1 1 0:1 /box {top}/one rw - cgroup x rw,cpu,memory\n1 1 0:1 / {top}/two rw - cgroup2 x rw");
        let gauges = Gauges::under(&folder.path().join("proc"), &mount_table::parse(table.as_bytes()));
        let readings =
            [(102_400, 61_440), (9000, 1500), (4000, 0)].map(|(total, available)| Reading { total, available });
        assert_eq!((gauges.readings(), gauges.stalled()), (readings.to_vec(), Duration::from_micros(7)));
    }
}
