//! Checks a store that no server is using: checksums and segment usage first, then names and link counts.

use std::collections::BTreeMap;

use spritefs_common::text::printable;
use spritefs_common::{FileId, Result};
use spritefs_proto::Kind;

use crate::store::schema::{Entry, Inode, Member, Tag, decode, split_key};
use crate::store::{Audit, Devices, Findings, audit};

#[derive(Debug, Default)]
pub struct Report {
    pub findings: Findings,
    pub files: u64,
    pub directories: u64,
    /// What files hold, holes aside.
    pub bytes: u64,
    /// Paths of the files whose contents cannot be read.
    pub damaged_paths: Vec<String>,
    /// Clients whose NVRAM may hold newer data, and of how many files.
    pub holders: Vec<(u64, String, u64)>,
}

/// Changes nothing but `devices.index`, which must be empty scratch space.
pub fn check(devices: Devices) -> Result<Report> {
    let mut report = Report::default();
    if let Some(audit) = audit(devices, &mut report.findings)? {
        let checked = check_names(&audit, &mut report).and_then(|links| check_inodes(&audit, links, &mut report));
        let checked = checked.and_then(|()| check_sizes(&audit, &mut report));
        report.findings.absorb(checked)?;
    }
    Ok(report)
}

/// Walks the tree from the root. Returns the link count that each file it reaches should have.
fn check_names(audit: &Audit, report: &mut Report) -> Result<BTreeMap<u64, u32>> {
    let (mut links, mut pending, mut reached) =
        (BTreeMap::from([(FileId::ROOT.0, 2u32)]), vec![(FileId::ROOT.0, String::new())], 0);
    while let Some((directory, directory_path)) = pending.pop() {
        for pair in audit.pairs(Tag::Entry.under(directory)) {
            let (key, value) = pair?;
            let (entry, path) =
                (decode::<Entry>(&key, &value)?, format!("{directory_path}/{}", printable(split_key(&key)?.1)));
            reached += 1;
            if report.findings.damaged_files.contains(&FileId(entry.file)) {
                report.damaged_paths.push(path.clone());
            }
            match audit.get::<Inode>(&Tag::Inode.key(entry.file))? {
                None => report.findings.report(format_args!("{path} names file {}, which does not exist", entry.file)),
                Some(inode) if inode.attributes.kind != entry.kind => {
                    report.findings.report(format_args!("{path} is of the wrong kind"))
                }
                Some(inode) if inode.kind() != Kind::Directory => *links.entry(entry.file).or_default() += 1,
                Some(inode) if inode.parent != directory || links.contains_key(&entry.file) => {
                    report.findings.report(format_args!("{path} is a directory that has another parent"))
                }
                Some(_) => {
                    links.insert(entry.file, 2);
                    *links.entry(directory).or_default() += 1;
                    pending.push((entry.file, path));
                }
            }
        }
    }
    let all = audit.pairs(Tag::Entry.all()).try_fold(0u64, |count, pair| pair.map(|_| count + 1))?;
    if all != reached {
        report.findings.report(format_args!("{} names cannot be reached from the root", all.abs_diff(reached)));
    }
    Ok(links)
}

fn check_inodes(audit: &Audit, links: BTreeMap<u64, u32>, report: &mut Report) -> Result<()> {
    let mut marks = BTreeMap::<u64, u64>::new();
    for pair in audit.pairs(Tag::Inode.all()) {
        let (key, value) = pair?;
        let (file, inode) = (split_key(&key)?.0, decode::<Inode>(&key, &value)?);
        *(if inode.kind() == Kind::Directory { &mut report.directories } else { &mut report.files }) += 1;
        *marks.entry(inode.last_writer).or_default() += 1;
        let (listed, found) = (inode.attributes.links, links.get(&file).copied().unwrap_or(0));
        if listed != found || inode.id().0 != file {
            report.findings.report(format_args!("file {file} counts {listed} links, and has {found}"));
        } else if (found == 0) != audit.get::<()>(&Tag::Orphan.key(file))?.is_some() {
            report.findings.report(format_args!("file {file} has {found} links, and the list of orphans disagrees"));
        }
    }
    for pair in audit.pairs(Tag::Held.all()) {
        let (key, value) = pair?;
        *marks.entry(decode(&key, &value)?).or_default() += 1;
    }
    for (client, files) in marks {
        let member = audit.get::<Member>(&Tag::Client.key(client))?.filter(|member| member.retains);
        report.holders.extend(member.map(|member| (client, printable(member.name), files)));
    }
    Ok(())
}

fn check_sizes(audit: &Audit, report: &mut Report) -> Result<()> {
    for extent in audit.extents() {
        let (file, placed) = extent?;
        let size = audit.get::<Inode>(&Tag::Inode.key(file.0))?.map_or(0, |inode| inode.attributes.size);
        if placed.end() <= size {
            report.bytes += placed.end() - placed.start;
        } else if audit.get::<u64>(&Tag::Trim.key(file.0))?.is_none() {
            report
                .findings
                .report(format_args!("file {file} has contents up to byte {}, past its size of {size}", placed.end()));
        }
    }
    Ok(())
}
