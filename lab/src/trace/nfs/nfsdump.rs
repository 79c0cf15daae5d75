//! This importer reads the text that nfsdump writes, which is the format of Harvard's NFS traces. Each line is one NFS
//! call or reply, with its numbers in hexadecimal.
//!
//! A call counts when its reply comes, since only the reply says that it succeeded, and how much it moved.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use spritefs_common::limits::MAX_FILE_SIZE;
use spritefs_common::units::MIB;
use spritefs_common::{Result, Time};

use super::{Attributes, CACHED_NOTE, Call, Exports};
use crate::trace::import::{GARBLED, NO_RECORD};
use crate::trace::lines::Lines;
use crate::trace::numbers::seconds;
use crate::trace::recording::{Recording, Skipped};
use crate::trace::{Builder, Import, Moved};

/// Calls that are remembered, for their replies and to know them if they are sent again.
const MAX_PENDING_CALLS: usize = 100_000;
/// Far above any NFS server's, so that only a garbled count passes it.
const LARGEST_TRANSFER: u64 = 64 * MIB;
/// NFS version 3 has handles of up to 64 bytes.
const LONGEST_HANDLE: usize = 128;
/// The collector swapped the halves of a new size until 10 September 2003.
const SWAP_MENDED: Time = Time(1_063_152_000 * 1_000_000_000);
/// One collector's clock would fall five minutes behind for a moment. A longer step back is between joined files.
const LONGEST_JUMP: Duration = Duration::from_secs(600);
const NOT_FOUND: &str = "2";

const UNANSWERED: &str = "calls whose reply is not in the capture";
const UNASKED: &str = "replies whose call is not in the capture";
const REPEATED: Skipped = Some("calls and replies that were sent again");
const FAILED: Skipped = Some("calls that failed");
const NO_FILE: Skipped = Some("calls that concern no file");

struct Message<'a> {
    time: Time,
    client: &'a str,
    server: &'a str,
    is_version_2: bool,
    xid: &'a str,
    procedure: &'a str,
    /// Only a reply has one.
    status: Option<&'a str>,
    /// Keys and values, in turn.
    words: Vec<&'a str>,
}

pub fn is_message(text: &str) -> bool {
    Message::parse(text).is_some()
}

fn hex(text: &str) -> Option<u64> {
    u64::from_str_radix(text, 16).ok()
}

/// Words are separated by spaces. A name is in quotes, and may hold spaces and escaped quotes.
fn split(text: &str) -> Vec<&str> {
    let (mut words, mut rest) = (Vec::new(), text.trim());
    while !rest.is_empty() {
        let end = match rest.strip_prefix('"') {
            Some(name) => name.match_indices("\" ").find(|(at, _)| !name[..*at].ends_with('\\')).map(|(at, _)| at + 2),
            None => rest.find(' '),
        };
        let (word, after) = rest.split_at(end.unwrap_or(rest.len()));
        words.push(word);
        rest = after.trim_start_matches(' ');
    }
    words
}

impl<'a> Message<'a> {
    fn parse(text: &'a str) -> Option<Message<'a>> {
        let all = split(text);
        let [time, source, destination, "U" | "T", kind, xid, _number, procedure, rest @ ..] = &all[..] else {
            return None;
        };
        let host = |address: &'a str| Some(address.rsplit_once('.')?.0).filter(|host| (1..=64).contains(&host.len()));
        let (client, server, status, rest) = match *kind {
            "C2" | "C3" => (host(source)?, host(destination)?, None, rest),
            "R2" | "R3" => (host(destination)?, host(source)?, Some(*rest.first()?), &rest[1..]),
            _ => return None,
        };
        // Every whole line ends with the collector's own notes. A line without them was cut short.
        let notes = rest.windows(2).rposition(|pair| pair == ["con", "="])?;
        let words = rest[..notes].iter().take_while(|word| !word.starts_with("status=")).copied().collect();
        let (time, is_version_2) = (seconds(time)?, kind.ends_with('2'));
        hex(xid).filter(|_| !text.contains("SHORT PACKET"))?;
        Some(Message { time, client, server, is_version_2, xid, procedure, status, words })
    }

    /// The first value under any of `keys`. Version 2 has other keys than version 3.
    fn value(&self, keys: &[&str]) -> Option<&'a str> {
        keys.iter()
            .find_map(|key| self.words.chunks_exact(2).find(|pair| pair[0] == *key))
            .map(|pair| pair[1].trim_matches('"'))
    }

    fn number(&self, keys: &[&str]) -> Option<u64> {
        hex(self.value(keys)?).filter(|number| *number <= MAX_FILE_SIZE / 2)
    }

    fn handle(&self, key: &str) -> Option<&'a str> {
        self.value(&[key])
            .filter(|handle| handle.len() <= LONGEST_HANDLE && handle.bytes().all(|b| b.is_ascii_hexdigit()))
    }

    fn count(&self) -> Option<u64> {
        let is_sound = self.value(&["stable"]).is_none_or(|how| matches!(how, "U" | "D" | "F"));
        self.number(&["count", "tcount"]).filter(|count| is_sound && *count <= LARGEST_TRANSFER)
    }

    /// `None` if it is a garbled read or write.
    fn moved(&self) -> Option<Moved> {
        let is_silent = self.status.is_some_and(|status| status != "OK" || self.value(&["count"]).is_none());
        Some(match self.procedure {
            "read" if !is_silent => Moved { read: self.count()?, written: 0 },
            "write" if !is_silent => Moved { read: 0, written: self.count()? },
            _ => Moved::default(),
        })
    }

    fn attributes(&self) -> Option<Attributes> {
        let is_directory = self.number(&["ftype"])? == 2;
        Some(Attributes { is_directory, size: self.number(&["size"])?, links: self.number(&["nlink"]).unwrap_or(1) })
    }

    /// The handle that a successful call concerns, and what it did. `None` if either message is garbled.
    fn meaning(&self, reply: &Message<'a>) -> Option<(&'a str, Call<'a>)> {
        let (name, new_name) = (self.value(&["name", "fn"]), self.value(&["name2", "fn2"]));
        let (handle, offset) = (self.handle("fh").or_else(|| self.handle("file"))?, self.number(&["off", "offset"]));
        let size = reply.attributes().map(|found| found.size);
        let call = match self.procedure {
            "read" => {
                let (offset, asked) = (offset?, self.count()?);
                let returned = reply.count().or_else(|| Some(size?.saturating_sub(offset).min(asked)));
                Call::Read { offset, length: returned.filter(|length| *length <= asked)?, is_confirmed: true }
            }
            "write" => {
                let length = reply.count().or(self.count()).filter(|length| Some(*length) <= self.count())?;
                let is_stable = self.is_version_2 || self.value(&["stable"]).is_some_and(|how| how != "U");
                Call::Write { offset: offset?, length, is_stable }
            }
            "setattr" if self.value(&["size"]).is_some() => match hex(self.value(&["size"])?)? {
                // Version 2 leaves a size as it is by setting all its bits.
                0xffff_ffff if self.is_version_2 => Call::Stat,
                given if given as u32 == 0 && self.time < SWAP_MENDED && size != Some(given) => {
                    Call::Truncate { length: given >> 32 }
                }
                _ => Call::Truncate { length: self.number(&["size"])? },
            },
            "lookup" => return Some((reply.handle("fh")?, Call::Found((handle, name?)))),
            "create" | "symlink" | "mknod" | "mkdir" => match reply.handle("fh") {
                Some(made) => return Some((made, Call::Created((handle, name?)))),
                None => Call::Stat,
            },
            "commit" => Call::Commit,
            "readdir" | "readdirp" | "readdirplus" => Call::List,
            "remove" | "rmdir" => Call::Remove(name?),
            "rename" => Call::Rename(name?, (self.handle("fh2")?, new_name?)),
            "link" => Call::Link((self.handle("fh2")?, name.or(new_name)?)),
            _ => Call::Stat,
        };
        Some((handle, call))
    }
}

/// A call's client, server, XID and procedure.
type Key = [String; 4];

/// The latest calls. The text of each is kept until it is answered.
#[derive(Default)]
pub struct Calls {
    texts: BTreeMap<Key, Option<String>>,
    order: VecDeque<Key>,
}

impl Calls {
    /// Forgets all but the `kept` latest, and drops those that were not answered.
    pub fn forget(&mut self, kept: usize, builder: &mut Builder, import: &mut Import) {
        while self.order.len() > kept {
            if let Some(text) = self.order.pop_front().and_then(|key| self.texts.remove(&key)?) {
                builder.drop_bytes(UNANSWERED, Message::parse(&text).and_then(|call| call.moved()).unwrap_or_default());
                import.count(1, Some(UNANSWERED));
            }
        }
    }
}

struct Importer<'a> {
    recording: Recording<'a>,
    import: &'a mut Import,
    exports: &'a mut Exports,
    calls: &'a mut Calls,
}

pub fn import(
    lines: &mut Lines,
    builder: &mut Builder,
    import: &mut Import,
    exports: &mut Exports,
    calls: &mut Calls,
) -> Result<()> {
    let recording = Recording::shared(builder, &lines.name);
    let mut importer = Importer { recording, import, exports, calls };
    lines.allow_nul();
    while let Some(line) = lines.next_line()? {
        importer.recording.line = line.number;
        importer.take(&line.text).map_err(|error| lines.blame(line.number, error))?;
    }
    import.notes.extend([CACHED_NOTE.into()].into_iter().chain(exports.inventory.take_note()));
    Ok(())
}

impl Importer<'_> {
    fn take(&mut self, text: &str) -> Result<()> {
        let Some((message, moved)) = Message::parse(text).and_then(|message| message.moved().map(|m| (message, m)))
        else {
            self.import
                .count(1, Some(if text.trim().is_empty() || text.starts_with('#') { NO_RECORD } else { GARBLED }));
            return Ok(());
        };
        let behind = self.recording.now.since(message.time);
        self.recording.now = if behind > LONGEST_JUMP { message.time } else { message.time.after(behind) };
        let key = [message.client, message.server, message.xid, message.procedure].map(String::from);
        match (self.calls.texts.get_mut(&key), message.status) {
            (None, None) => {
                self.calls.texts.insert(key.clone(), Some(text.into()));
                self.calls.order.push_back(key);
                self.calls.forget(MAX_PENDING_CALLS, self.recording.builder, self.import);
            }
            (None, Some(_)) => {
                self.recording.builder.drop_bytes(UNASKED, moved);
                self.import.count(1, Some(UNASKED));
            }
            (Some(_), None) | (Some(None), Some(_)) => self.import.count(1, REPEATED),
            (Some(waiting), Some(_)) => {
                let call = waiting.take().unwrap_or_default();
                let skipped = Message::parse(&call).map_or(Ok(Some(GARBLED)), |call| self.answer(&call, &message))?;
                self.import.count(2, skipped);
            }
        }
        Ok(())
    }

    fn answer(&mut self, call: &Message, reply: &Message) -> Result<Skipped> {
        let (meaning, attributes) = match (call.procedure, reply.status) {
            ("null" | "fsstat" | "fsinfo" | "pathconf" | "statfs" | "root" | "writecache", _) => return Ok(NO_FILE),
            (_, Some("OK")) => (call.meaning(reply), reply.attributes()),
            ("lookup", Some(NOT_FOUND)) => {
                (call.handle("fh").zip(call.value(&["name", "fn"]).map(Call::NotFound)), None)
            }
            _ => return Ok(FAILED),
        };
        let Some((handle, done)) = meaning else {
            self.recording.builder.drop_bytes(GARBLED, call.moved().unwrap_or_default());
            return Ok(Some(GARBLED));
        };
        self.recording.client = self.recording.builder.client(call.client)?;
        self.recording
            .judge(|recording| self.exports.take(recording, (call.server, handle), done, attributes).map(|()| None))
    }
}
