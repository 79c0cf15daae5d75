//! This module normalises the paths in a trace, and has helpers that work on the result. A *normal* path is absolute,
//! has no `.` or `..`, and is safe to print.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};

use spritefs_common::Result;
use spritefs_common::limits::{MAX_NAME, MAX_PATH};
use spritefs_common::text::{is_plain, printable};

use super::limits::{PATH_DEPTH, check_count};

/// `..` stops at the root, so no trace reaches out of the directory that it is replayed in.
pub fn normalize(path: &str) -> String {
    let (mut normal, is_plain) = (String::with_capacity(path.len() + 1), is_plain(path));
    for name in names(path) {
        match name {
            "." => {}
            ".." => normal.truncate(normal.rfind('/').unwrap_or(0)),
            name => {
                normal.push('/');
                if is_plain { normal.push_str(name) } else { normal.push_str(&printable(name)) }
            }
        }
    }
    // The native reader trims spaces, so one that belongs to the name is spelt out.
    if let Some(last) = normal.chars().next_back().filter(|last| last.is_whitespace()) {
        normal.pop();
        normal.extend(last.to_string().bytes().map(|byte| format!("\\x{byte:02x}")));
    }
    if normal.is_empty() { "/".into() } else { normal }
}

pub fn check(path: &str) -> Result<()> {
    let (levels, longest) = names(path).fold((0, 0), |(levels, longest), name| (levels + 1, name.len().max(longest)));
    check_count(path.len() as u64, MAX_PATH as u64, "bytes in a path", "shorten it")?;
    check_count(longest as u64, MAX_NAME as u64, "bytes in one name of a path", "shorten it")?;
    check_count(levels, PATH_DEPTH, "levels in a path", "flatten it")
}

pub fn names(path: &str) -> impl Iterator<Item = &str> {
    let name = |start: &mut usize, end: usize| Some(&path[std::mem::replace(start, end + 1)..end]);
    ends(path).scan(0, name).filter(|name| !name.is_empty())
}

/// The offsets at which the path's names end. Names are too short for `str`'s searches to pay.
fn ends(path: &str) -> impl Iterator<Item = usize> {
    (0..=path.len()).filter(|end| path.as_bytes().get(*end).is_none_or(|byte| *byte == b'/'))
}

/// The parent and the last name. `None` for the root.
pub fn split(path: &str) -> Option<(&str, &str)> {
    path.rsplit_once('/').filter(|(_, name)| !name.is_empty())
}

/// `/a`, `/a/b` and `/a/b/c` for `/a/b/c`.
pub fn prefixes(path: &str) -> impl Iterator<Item = &str> {
    ends(path).filter(|end| *end > 1).map(|end| &path[..end])
}

pub fn join(directory: &str, name: &str) -> String {
    format!("{}/{name}", directory.trim_end_matches('/'))
}

/// Whether `path` is `directory`, or lies under it.
pub fn is_within(path: &str, directory: &str) -> bool {
    path.strip_prefix(directory.trim_end_matches('/')).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

/// The entries for `top` and all that is under it, in order.
pub fn subtree<'a, T>(entries: &'a BTreeMap<String, T>, top: &str) -> impl Iterator<Item = (&'a String, &'a T)> {
    let below = entries.range(join(top, "")..).take_while(move |(path, _)| is_within(path, top));
    entries.get_key_value(top).into_iter().chain(below)
}

pub fn take_subtree<T>(entries: &mut BTreeMap<String, T>, top: &str) -> Vec<(String, T)> {
    let paths: Vec<String> = subtree(entries, top).map(|(path, _)| path.clone()).collect();
    paths.iter().filter_map(|path| entries.remove_entry(path)).collect()
}

/// For remembering many paths in little memory. It is the same in every run.
pub fn hash(path: &str) -> u64 {
    let mut hasher = DefaultHasher::new();
    path.hash(&mut hasher);
    hasher.finish()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn normal_paths_are_absolute_printable_and_stay_inside() {
        for (path, normal) in
            [("a//b/./c/", "/a/b/c"), ("../../x", "/x"), ("/a/..", "/"), ("/\x1b[2J ", "/\\x1b[2J\\x20")]
        {
            assert_eq!(normalize(path), normal);
            assert_eq!(normalize(normal), normal);
        }
    }

    #[test]
    fn a_sibling_with_a_longer_name_is_not_within() {
        assert_eq!(["/a", "/a/b", "/ab"].map(|path| is_within(path, "/a")), [true, true, false]);
        assert!(is_within("/a", "/"));
        assert_eq!(prefixes("/a/b").collect::<Vec<_>>(), ["/a", "/a/b"]);
    }
}
