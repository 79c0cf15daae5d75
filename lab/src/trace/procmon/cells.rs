//! This module parses the times, paths and numbers in Process Monitor's cells. Process Monitor writes them in the
//! notation of the traced machine's locale.

use std::borrow::Cow;
use std::time::Duration;

use spritefs_common::limits::MAX_NAME;
use spritefs_common::text::quoted;
use spritefs_common::{Error, Result, Time};

use crate::trace::numbers::time_of_day;
use crate::trace::paths;

const BEFORE_NOON: [&str; 4] = ["am", "上午", "午前", "오전"];
const AFTER_NOON: [&str; 4] = ["pm", "下午", "午後", "오후"];

/// Such as `7:19:37.0147934 AM`, or `19.19.37,0147934`.
pub fn time(text: &str) -> Result<Time> {
    let numbers: Vec<&str> = text.split(|c: char| !c.is_ascii_digit()).filter(|digits| !digits.is_empty()).collect();
    let marker = text.chars().filter(|c| c.is_alphabetic()).collect::<String>().to_lowercase();
    let parsed = || {
        let (hour, minute, second, fraction) = match numbers[..] {
            [hour, minute, second, fraction] => (hour, minute, second, fraction),
            [hour, minute, second] if text.matches(':').count() == 2 => (hour, minute, second, "0"),
            _ => return None,
        };
        let hour = match hour.parse::<u8>().ok()? {
            hour if marker.is_empty() => hour,
            hour @ ..=12 if BEFORE_NOON.contains(&&*marker) => hour % 12,
            hour @ ..=12 if AFTER_NOON.contains(&&*marker) => hour % 12 + 12,
            _ => return None,
        };
        time_of_day(&format!("{hour}:{minute}:{second}.{fraction}"))
    };
    parsed().ok_or_else(|| {
        let remedy = "use the file as Process Monitor saved it, since a spreadsheet drops the hours";
        Error::invalid(format!("the time {} is not like 7:19:37.0147934 AM; {remedy}", quoted(text)))
    })
}

/// Adds the days to times of day.
#[derive(Default)]
pub struct Calendar {
    midnight: Time,
    latest: Time,
}

impl Calendar {
    pub fn advance(&mut self, time_of_day: Time) -> Time {
        const DAY: Duration = Duration::from_secs(86_400);
        let on = |midnight: Time| midnight.after(time_of_day.since(Time(0)));
        if self.latest.since(on(self.midnight)) > DAY / 2 {
            self.midnight = self.midnight.after(DAY);
        }
        self.latest = self.latest.max(on(self.midnight));
        on(self.midnight)
    }
}

/// A path of Windows, where case does not matter. `C:` without a backslash is the volume, not its top directory.
pub fn path(text: &str) -> String {
    let path = text.trim_start_matches(r"\??\").to_lowercase().replace('\\', "/");
    let path = paths::normalize(&if path.contains('/') { path } else { format!("{path}/$volume") });
    path.split('/').map(shortened).collect::<Vec<_>>().join("/")
}

/// Windows limits a name to 255 characters, where we limit it to as many bytes.
fn shortened(name: &str) -> Cow<'_, str> {
    if name.len() <= MAX_NAME {
        return name.into();
    }
    format!("{}~{:016x}", &name[..name.floor_char_boundary(MAX_NAME / 2)], paths::hash(name)).into()
}

/// The Detail column: `Offset: 4,096, Length: 512, I/O Flags: Non-cached, Paging I/O`.
#[derive(Clone, Copy)]
pub struct Detail<'a>(pub &'a str);

impl<'a> Detail<'a> {
    /// All that follows the key.
    pub fn after(self, key: &str) -> Option<&'a str> {
        let start = self.0.to_ascii_lowercase().find(&format!("{}: ", key.to_ascii_lowercase()))?;
        Some(&self.0[start + key.len() + 2..])
    }

    /// Whether the list under `key` has this item.
    pub fn has(self, key: &str, item: &str) -> bool {
        let items = self.after(key).into_iter().flat_map(|rest| rest.split([',', '|']));
        items.take_while(|other| !other.contains(':')).any(|other| other.trim().eq_ignore_ascii_case(item))
    }

    /// `None` for -1, which as an offset means the end of the file.
    pub fn number(self, key: &str) -> Result<Option<u64>> {
        let text = self.after(key).map(|rest| rest.split(", ").next().unwrap_or(rest).trim());
        let is_grouping = |c: char| c.is_whitespace() || ",.'’".contains(c);
        let parse = |text: &str| match text.strip_prefix("0x") {
            _ if text == "-1" => Some(None),
            Some(hex) => u64::from_str_radix(hex, 16).ok().map(|number| Some(number).filter(|n| *n != u64::MAX)),
            // The last group has three digits in every locale, so a shorter one was cut.
            None if text.rsplit_once(is_grouping).is_some_and(|(_, last)| last.len() != 3) => None,
            None => text.replace(is_grouping, "").parse().ok().map(Some),
        };
        text.and_then(parse).ok_or_else(|| {
            let remedy = "save the log again from Process Monitor, with its Detail column whole";
            Error::invalid(format!("the detail {} has no number for {key}; {remedy}", quoted(self.0)))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_of_any_locale() {
        let milliseconds = |text| time(text).ok().map(|time| time.0 / 1_000_000);
        for text in ["1:00:02.5000000 PM", "13:00:02,5", "13.00.02,5", "01:00:02.5 p. m.", "下午 1:00:02.5"] {
            assert_eq!(milliseconds(text), Some(46_802_500), "{text}");
        }
        assert_eq!(["12:00:01 AM", "12:00:01 PM"].map(milliseconds), [Some(1000), Some(43_201_000)]);
        assert_eq!(["19:37.0", "0.305", "13:00:02.5 PM", "1:00:02.5 nachm."].map(milliseconds), [None; 4]);
    }

    #[test]
    fn numbers_of_any_locale() {
        for number in ["1,048,576", "1.048.576", "1\u{a0}048\u{a0}576", "1'048'576", "10,48,576", "0x100000"] {
            let detail = format!("Offset: {number}, Length: {number}");
            assert_eq!(["Offset", "Length"].map(|key| Detail(&detail).number(key)), [const { Ok(Some(1 << 20)) }; 2]);
        }
        assert_eq!(Detail("Offset: -1, Length: 5").number("Offset"), Ok(None));
        assert!(Detail("Offset: 0, Length: 4,0").number("Length").is_err());
    }
}
