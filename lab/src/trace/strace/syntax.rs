//! This module splits a line of strace's output into its pid, time, call name, arguments and result, whichever flags
//! strace was given. It does not interpret the call.

use std::borrow::Cow;

use spritefs_common::Time;
use spritefs_common::text::printable;

use crate::trace::numbers::{seconds, time_of_day};

/// Later than any interval between two calls, and earlier than any recording: 1973.
const EARLIEST_DATE: Time = Time(100_000_000 * 1_000_000_000);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Stamp {
    /// `-ttt`
    Absolute(Time),
    /// `-t` and `-tt`
    TimeOfDay(Time),
    /// `-r`
    SinceLast(Time),
}

/// What stands before the call.
#[derive(Debug, PartialEq)]
pub struct Prefix {
    pub pid: Option<u32>,
    pub stamp: Option<Stamp>,
}

/// Takes out the escape sequences of `--color`. In names and data, strace spells the escape character out.
pub fn without_colours(line: &str) -> Cow<'_, str> {
    let Some((before, rest)) = line.split_once("\x1b[") else { return line.into() };
    let parts = rest.split("\x1b[").map(|part| part.split_once('m').map_or(part, |(_, after)| after));
    [before].into_iter().chain(parts).collect::<String>().into()
}

pub fn split_prefix(line: &str) -> (Prefix, &str) {
    let (mut prefix, mut rest) = (Prefix { pid: None, stamp: None }, line.trim());
    // A pid is set to the left. Whole seconds since the last call look like one, but are set to the right.
    if let Some((interval, after)) =
        line.split_at_checked(6).filter(|(start, after)| start.starts_with(' ') && after.starts_with(' '))
        && let Some(interval) = seconds(interval.trim_start())
    {
        (prefix.stamp, rest) = (Some(Stamp::SinceLast(interval)), after.trim());
    }
    loop {
        let (word, after) = match rest.as_bytes().first() {
            Some(b'[') => rest.split_once(']'),
            Some(b'(') => rest.split_once(')'),
            Some(b'0'..=b'9') => {
                // With -Y, the pid is followed by a command's name, which may hold spaces.
                let named = rest.trim_start_matches(|c: char| c.is_ascii_digit()).starts_with('<');
                if named { rest.split_once('>') } else { rest.split_once(char::is_whitespace) }
            }
            _ => None,
        }
        .unwrap_or_default();
        if word.is_empty() {
            return (prefix, rest);
        }
        let digits = word.strip_prefix("[pid").unwrap_or(word).trim().split('<').next().unwrap_or_default();
        match digits.parse::<u32>() {
            Ok(pid) if pid < 100_000_000 && prefix.pid.is_none() && prefix.stamp.is_none() => prefix.pid = Some(pid),
            _ if word.contains(':') => prefix.stamp = prefix.stamp.or(time_of_day(word).map(Stamp::TimeOfDay)),
            _ => {
                let stamp = |time| if time >= EARLIEST_DATE { Stamp::Absolute(time) } else { Stamp::SinceLast(time) };
                prefix.stamp = prefix.stamp.or(seconds(word).map(stamp));
            }
        }
        rest = after.trim_start();
    }
}

#[derive(Debug, PartialEq)]
pub struct Call<'a> {
    pub name: &'a str,
    pub arguments: Vec<&'a str>,
    /// All that follows the equals sign.
    pub result: &'a str,
}

pub fn call_name(text: &str) -> Option<&str> {
    let (name, _) = text.split_once('(')?;
    (!name.is_empty() && name.bytes().all(|byte| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'_'))
        .then_some(name)
}

/// Splits what follows the bracket at `open` at its commas. Also returns where the bracket is closed.
fn split_list(text: &str, open: usize) -> Option<(Vec<&str>, usize)> {
    let (bytes, mut items) = (text.as_bytes(), Vec::new());
    let (mut start, mut at, mut depth) = (open + 1, open + 1, 0usize);
    loop {
        match *bytes.get(at)? {
            b'"' => at = string_end(bytes, at)?,
            b'<' if (bytes[at - 1].is_ascii_alphanumeric() || bytes[..at].ends_with(b"*/"))
                && bytes.get(at + 1) != Some(&b'<') =>
            {
                at = annotation_end(bytes, at)?
            }
            b'(' | b'[' | b'{' => depth += 1,
            b')' | b']' | b'}' if depth > 0 => depth -= 1,
            end @ (b',' | b')' | b']' | b'}') if depth == 0 => {
                items.push(text[start..at].trim());
                if end != b',' {
                    return Some((items, at));
                }
                start = at + 1;
            }
            _ => {}
        }
        at += 1;
    }
}

/// The elements of an array, or the members of a structure. None, if strace printed only its address.
pub fn items(text: &str) -> Vec<&str> {
    text.starts_with(['[', '{']).then(|| split_list(text, 0)).flatten().map(|(items, _)| items).unwrap_or_default()
}

/// The value of a structure's member.
pub fn member<'a>(structure: &'a str, name: &str) -> Option<&'a str> {
    items(structure).into_iter().find_map(|item| item.strip_prefix(name)?.strip_prefix('='))
}

/// With `-N`, each argument follows its name.
pub fn without_name(argument: &str) -> &str {
    let rest = argument.trim_start_matches(|c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '_');
    rest.strip_prefix('=').unwrap_or(argument)
}

impl<'a> Call<'a> {
    pub fn parse(text: &'a str) -> Option<Call<'a>> {
        let name = call_name(text)?;
        let (arguments, end) = split_list(text, name.len())?;
        let result = text[end..].strip_prefix(')')?.trim_start().strip_prefix('=')?.trim();
        Some(Call { name, arguments: arguments.into_iter().map(without_name).collect(), result })
    }

    pub fn argument(&self, index: usize) -> &'a str {
        self.arguments.get(index).copied().unwrap_or_default()
    }

    /// `None` if the call failed, was interrupted or never returned, or if `-e inject` made up its result.
    pub fn value(&self) -> Option<u64> {
        number(self.result).filter(|_| !self.result.contains(" (INJECTED)"))
    }
}

/// The number at the start of `text`, in decimal or hex.
pub fn number(text: &str) -> Option<u64> {
    let (digits, radix) = text.strip_prefix("0x").map_or((text, 10), |hex| (hex, 16));
    u64::from_str_radix(&digits[..digits.find(|c: char| !c.is_digit(radix)).unwrap_or(digits.len())], radix).ok()
}

/// A quoted argument, unescaped.
pub fn string(argument: &str) -> Option<String> {
    let end = string_end(argument.as_bytes(), 0).filter(|_| argument.starts_with('"'))?;
    Some(unescape(&argument[1..end]))
}

/// What `-y` says of a descriptor.
#[derive(Debug, PartialEq)]
pub enum Annotation {
    Absent,
    Path { path: String, deleted: bool },
    NotAFile,
}

pub fn annotation(argument: &str) -> Annotation {
    // With `-X verbose`, the working directory is `-100 /* AT_FDCWD */</path>`.
    let argument = argument.strip_prefix("-100 /* AT_FDCWD */").unwrap_or(argument.trim_start_matches('-'));
    let start =
        argument.find(|c: char| !c.is_ascii_alphanumeric() && c != '_').filter(|at| argument[*at..].starts_with('<'));
    let Some((start, end)) = start.and_then(|start| Some((start, annotation_end(argument.as_bytes(), start)?))) else {
        return Annotation::Absent;
    };
    let inner = &argument[start + 1..end];
    let text = unescape(inner);
    if !text.starts_with('/') || inner.contains('<') || text.starts_with("/memfd:") {
        return Annotation::NotAFile;
    }
    let path = text.strip_suffix(" (deleted)").unwrap_or(&text);
    Annotation::Path { path: path.to_owned(), deleted: path != text || argument[end + 1..].starts_with("(deleted)") }
}

fn string_end(bytes: &[u8], start: usize) -> Option<usize> {
    let mut at = start + 1;
    while *bytes.get(at)? != b'"' {
        at += if bytes[at] == b'\\' { 2 } else { 1 };
    }
    Some(at)
}

/// In a path, strace escapes angle brackets. In a socket's description, it leaves `->` inside square ones.
fn annotation_end(bytes: &[u8], start: usize) -> Option<usize> {
    let is_path = matches!(bytes.get(start + 1), Some(b'/' | b'\\'));
    let (mut angles, mut squares) = (0, 0);
    let end = bytes[start..].iter().position(|byte| {
        match byte {
            b'[' if !is_path => squares += 1,
            b']' if !is_path => squares -= 1,
            b'<' if squares == 0 => angles += 1,
            b'>' if squares == 0 => angles -= 1,
            _ => {}
        }
        angles == 0
    });
    end.map(|end| start + end)
}

fn unescape(text: &str) -> String {
    let (mut rest, mut bytes) = (text.as_bytes(), Vec::with_capacity(text.len()));
    let digits = |rest: &mut &[u8], radix: u32, most: usize| {
        let values: Vec<u32> = rest.iter().take(most).map_while(|byte| char::from(*byte).to_digit(radix)).collect();
        *rest = &rest[values.len()..];
        values.into_iter().fold(0, |value, digit| value * radix + digit) as u8
    };
    while let Some(&byte) = rest.split_off_first() {
        bytes.push(match (byte, rest.first()) {
            (b'\\', Some(b'0'..=b'7')) => digits(&mut rest, 8, 3),
            (b'\\', Some(&escaped)) => {
                rest = &rest[1..];
                match escaped {
                    b'x' => digits(&mut rest, 16, 2),
                    b't' => b'\t',
                    b'n' => b'\n',
                    b'v' => 0x0b,
                    b'f' => 0x0c,
                    b'r' => b'\r',
                    other => other,
                }
            }
            _ => byte,
        });
    }
    printable(bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn prefixes() {
        let second = |count: i64| Time(count * 1_000_000_000);
        for (line, pid, stamp) in [
            ("close(3) = 0", None, None),
            ("123   1700000000.000000 close(3) = 0", Some(123), Some(Stamp::Absolute(second(1_700_000_000)))),
            ("[pid  123] 00:01:00 close(3) = 0", Some(123), Some(Stamp::TimeOfDay(second(60)))),
            ("     2.000000 close(3) = 0", None, Some(Stamp::SinceLast(second(2)))),
            ("     2 close(3) = 0", None, Some(Stamp::SinceLast(second(2)))),
            ("7<my app> 00:00:01.000 (+     0.000100) [   3] close(3) = 0", Some(7), Some(Stamp::TimeOfDay(second(1)))),
        ] {
            assert_eq!(split_prefix(line), (Prefix { pid, stamp }, "close(3) = 0"), "{line}");
        }
    }

    #[test]
    fn data_and_names_cannot_pose_as_syntax() {
        let call =
            Call::parse(r#"write(3</a,b) = \"\76>, "x\") = 9, <unfinished ...>"..., 40) = 40 <0.000012>"#).unwrap();
        assert_eq!((call.arguments.len(), call.value()), (3, Some(40)));
        assert_eq!(annotation(call.argument(0)), Annotation::Path { path: "/a,b) = \">".into(), deleted: false });
        let call = Call::parse("read(4<TCP:[1.2.3.4:5->6.7.8.9:1]>, 0x7f, 1) = ? ERESTARTSYS (restart)").unwrap();
        assert_eq!((annotation(call.argument(0)), call.value()), (Annotation::NotAFile, None));
        assert_eq!(annotation("1</dev/pts/0<char 136:0>>"), Annotation::NotAFile);
        assert_eq!(string(r#""caf\303\251\x2f\n""#).unwrap(), "café/\\x0a");
    }
}
