//! This module parses numbers and times as spreadsheets write them, with any decimal mark, digit grouping or exponent.
//! All arithmetic is decimal, so nothing is rounded by accident.

use jiff::Timestamp;
use jiff::civil::{self, DateTime};
use jiff::tz::TimeZone;
use spritefs_common::text::quoted;
use spritefs_common::{Error, Result, Time};

const LOST_DIGITS: &str = "has lost digits, as in a spreadsheet; format the column as text and save it again";

/// What a time of 1 means in a table.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum TimeUnit {
    #[default]
    Seconds,
    Milliseconds,
    Microseconds,
    /// 100 ns, which Windows counts from the year 1601.
    WindowsTicks,
    Nanoseconds,
}

impl TimeUnit {
    pub const ALL: [TimeUnit; 5] = {
        use TimeUnit::*;
        [Seconds, Milliseconds, Microseconds, WindowsTicks, Nanoseconds]
    };

    pub fn name(self) -> &'static str {
        ["s", "ms", "us", "100ns", "ns"][self as usize]
    }

    /// It is ten to this power nanoseconds.
    fn exponent(self) -> i32 {
        [9, 6, 3, 2, 0][self as usize]
    }
}

/// An exact decimal: `digits` times ten to the `exponent`.
#[derive(Clone, Copy)]
struct Decimal {
    digits: i128,
    exponent: i32,
}

impl Decimal {
    /// With a point as the decimal mark, and no grouping.
    fn parse(text: &str) -> Option<Decimal> {
        let (mantissa, exponent) =
            text.split_once(['e', 'E']).map_or(Some((text, 0)), |(m, e)| Some((m, e.parse::<i16>().ok()?)))?;
        let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
        if !fraction.bytes().all(|byte| byte.is_ascii_digit()) {
            return None;
        }
        let fraction = &fraction[..fraction.len().min(18)];
        Some(Decimal {
            digits: [whole, fraction].concat().parse().ok()?,
            exponent: i32::from(exponent) - fraction.len() as i32,
        })
    }

    /// The whole part of the number times ten to the `shift`, and whether that is all of it.
    fn scaled(self, shift: i32) -> Option<(i128, bool)> {
        let exponent = self.exponent + shift;
        match 10i128.checked_pow(exponent.unsigned_abs()) {
            Some(power) if exponent >= 0 => Some((self.digits.checked_mul(power)?, true)),
            Some(power) => Some((self.digits / power, self.digits % power == 0)),
            None => (exponent < 0).then_some((0, self.digits == 0)),
        }
    }

    /// A spreadsheet shows 1152921504606846976 as 1.15292E+18, and saves what it shows.
    fn has_lost_digits(self) -> bool {
        self.exponent > 0 && self.digits >= 10_000
    }

    fn as_time(self, unit: TimeUnit) -> Option<Time> {
        const FROM_1601_TO_1970: i128 = 11_644_473_600 * 1_000_000_000;
        let nanoseconds = self.scaled(unit.exponent())?.0;
        let origin =
            if unit == TimeUnit::WindowsTicks && nanoseconds > FROM_1601_TO_1970 { FROM_1601_TO_1970 } else { 0 };
        i64::try_from(nanoseconds - origin).ok().map(Time)
    }
}

/// Plain decimal seconds, as a program prints them.
pub fn seconds(text: &str) -> Option<Time> {
    Decimal::parse(text)?.as_time(TimeUnit::Seconds)
}

pub fn show_seconds(time: Time) -> String {
    let (sign, nanoseconds) = (if time.0 < 0 { "-" } else { "" }, time.0.unsigned_abs());
    let text = format!("{sign}{}.{:09}", nanoseconds / 1_000_000_000, nanoseconds % 1_000_000_000);
    text.trim_end_matches('0').trim_end_matches('.').to_owned()
}

/// `HH:MM:SS`, with any fraction, since midnight.
pub fn time_of_day(text: &str) -> Option<Time> {
    let padded = if text.find(':')? == 1 { format!("0{text}") } else { text.to_owned() };
    let time: civil::Time =
        padded.parse().ok().filter(|_| padded.matches(':').count() == 2 && padded.find(':') == Some(2))?;
    i64::try_from(time.duration_since(civil::Time::midnight()).as_nanos()).ok().map(Time)
}

#[derive(Clone, Copy, PartialEq)]
enum TimeKind {
    Seconds,
    TimeOfDay,
    Local,
    Zoned,
}

impl TimeKind {
    fn name(self) -> &'static str {
        ["seconds", "a time of day", "a timestamp without a zone", "a timestamp with a zone"][self as usize]
    }
}

/// How one file writes its numbers. It is learnt from the file, and the file must keep to it.
pub struct Notation {
    /// Settled by a value that could be read in only one way.
    mark: Option<char>,
    /// What the delimiter suggests.
    usual_mark: char,
    time_unit: TimeUnit,
    time_kind: Option<TimeKind>,
    last_time: Time,
}

impl Notation {
    pub fn new(delimiter: u8) -> Notation {
        Notation {
            mark: None,
            usual_mark: if delimiter == b';' { ',' } else { '.' },
            time_unit: TimeUnit::Seconds,
            time_kind: None,
            last_time: Time(0),
        }
    }

    pub fn with_time_unit(self, time_unit: TimeUnit) -> Notation {
        Notation { time_unit, ..self }
    }

    /// Lets a time that comes later settle what an earlier one means.
    pub fn learn_from(&mut self, time: &str) {
        if self.mark.is_none() {
            self.mark = sure_mark(&without_spaces(time)).filter(|_| !time.contains(':'));
        }
    }

    pub fn time(&mut self, text: &str) -> Result<Time> {
        let wrong = |why: &str| Error::invalid(format!("the time {} {why}", quoted(text)));
        let is_dated = text.len() >= 10 && text.as_bytes()[4] == b'-' && text.as_bytes()[7] == b'-';
        let (kind, time) = match () {
            () if is_dated => {
                timestamp(text).ok_or_else(|| wrong("is no valid timestamp; write it like 2026-01-31T09:30:00.25Z"))?
            }
            () if !text.contains(|c: char| c.is_ascii_digit()) || text.starts_with('#') => {
                return Err(wrong("is not a number; write seconds, like 12.5"));
            }
            () if text.contains('/') || (text.contains(':') && text.contains(['-', ' '])) => {
                return Err(wrong(
                    "could be read in more than one way; write seconds, or a timestamp like 2026-01-31T09:30:00Z",
                ));
            }
            () if text.contains(':') => (
                TimeKind::TimeOfDay,
                time_of_day(text).ok_or_else(|| wrong("is no time of day; write it like 09:30:00.25"))?,
            ),
            () => {
                let decimal = self.decimal(text, "time", false)?;
                // Digits below a millisecond decide nothing.
                let is_rounded = decimal.has_lost_digits() || self.time_unit == TimeUnit::WindowsTicks;
                if is_rounded && decimal.exponent + self.time_unit.exponent() > 6 {
                    return Err(wrong(LOST_DIGITS));
                }
                let too_far = || {
                    let unit = self.time_unit.name();
                    wrong(&format!("is over 292 years from zero if its unit is {unit}; give the unit with --time-unit"))
                };
                (TimeKind::Seconds, decimal.as_time(self.time_unit).ok_or_else(too_far)?)
            }
        };
        let first = *self.time_kind.get_or_insert(kind);
        if first != kind {
            return Err(wrong(&format!("is {}, but earlier rows have {}; use one form", kind.name(), first.name())));
        }
        if kind == TimeKind::TimeOfDay && self.last_time.since(time).as_secs() > 12 * 3600 {
            return Err(wrong("could be earlier today or after midnight; write timestamps with their date"));
        }
        self.last_time = time;
        Ok(time)
    }

    pub fn whole(&mut self, text: &str, column: &str) -> Result<u64> {
        if let Ok(plain) = text.parse() {
            return Ok(plain);
        }
        let wrong = |why: &str| Error::invalid(format!("the {column} {} {why}", quoted(text)));
        if let Some(hex) = text.strip_prefix("0x") {
            return u64::from_str_radix(hex, 16).map_err(|_| wrong("is not a number; write whole bytes, like 4096"));
        }
        let decimal = self.decimal(text, column, true)?;
        match decimal.scaled(0) {
            _ if decimal.digits < 0 => Err(wrong("is negative; write whole bytes, like 4096")),
            _ if decimal.has_lost_digits() => Err(wrong(LOST_DIGITS)),
            Some((_, false)) => Err(wrong("is not whole; write whole bytes, like 4096")),
            value => value
                .and_then(|(value, _)| value.try_into().ok())
                .ok_or_else(|| wrong("is too large; the limit is 2^63 - 1")),
        }
    }

    fn decimal(&mut self, text: &str, column: &str, is_whole: bool) -> Result<Decimal> {
        let wrong = |why: &str| Error::invalid(format!("the {column} {} {why}", quoted(text)));
        let digits = without_spaces(text);
        let mark = match (sure_mark(&digits), digits.chars().find(|c| matches!(c, '.' | ','))) {
            (_, None) => '.',
            // Tools write whole numbers as 4096.0 whatever they do to times.
            (Some(sure), _) if is_whole => sure,
            (Some(sure), _) if *self.mark.get_or_insert(sure) == sure => sure,
            (Some(_), _) => return Err(wrong("has another decimal mark than earlier rows; use one throughout")),
            // What is left is like 1,234: one separator, and three digits after it.
            (None, Some(separator)) => match self.mark {
                Some(mark) if !is_whole || digits.ends_with("000") => mark,
                _ if is_whole && !digits.ends_with("000") && self.mark.unwrap_or(self.usual_mark) != separator => {
                    other(separator)
                }
                _ if is_whole && !digits.ends_with("000") => separator,
                None if separator == self.usual_mark => separator,
                _ => {
                    return Err(wrong("could have a decimal mark or a thousands separator; write it without grouping"));
                }
            },
        };
        let (whole, fraction) = digits.split_once(mark).unwrap_or((&digits, ""));
        let grouped_well = whole.split(other(mark)).skip(1).all(|group| group.len() == 3);
        let decimal = Decimal::parse(&format!("{}.{fraction}", whole.replace(other(mark), "")).replace(".e", "e"));
        let decimal = decimal.or_else(|| Decimal::parse(&digits)).filter(|_| grouped_well);
        decimal.ok_or_else(|| {
            wrong(if is_whole {
                "is not a number; write whole bytes, like 4096"
            } else {
                "is not a number; write seconds, like 12.5"
            })
        })
    }
}

/// Refuses a long number that serves as a name, if a spreadsheet has shortened it: different names are then one.
pub fn check_name<'a>(text: &'a str, column: &str) -> Result<&'a str> {
    let is_shortened = (text.contains("E+") || text.contains("e+"))
        && Decimal::parse(&text.replace(',', ".")).is_some_and(Decimal::has_lost_digits);
    if is_shortened { Err(Error::invalid(format!("the {column} {} {LOST_DIGITS}", quoted(text)))) } else { Ok(text) }
}

fn other(mark: char) -> char {
    if mark == '.' { ',' } else { '.' }
}

/// Spaces and apostrophes can only be grouping.
fn without_spaces(text: &str) -> String {
    let is_gap = |c: char| c.is_whitespace() || matches!(c, '\'' | '’');
    let grouped = text.split(is_gap).skip(1).all(|group| group.bytes().take_while(u8::is_ascii_digit).count() == 3);
    text.chars().filter(|c| !(grouped && is_gap(*c))).map(|c| if c == '−' { '-' } else { c }).collect()
}

/// The decimal mark, if the number can be read in only one way.
fn sure_mark(number: &str) -> Option<char> {
    let last = number.rfind(['.', ','])?;
    let (before, separator, after) =
        (number[..last].trim_start_matches(['-', '+']), number.as_bytes()[last] as char, &number[last + 1..]);
    let could_group =
        (1..=3).contains(&before.len()) && !before.starts_with('0') && after.len() == 3 && !after.contains(['e', 'E']);
    match () {
        () if before.contains(separator) => Some(other(separator)),
        () if could_group && !before.contains(other(separator)) => None,
        () => Some(separator),
    }
}

fn timestamp(text: &str) -> Option<(TimeKind, Time)> {
    let text = text.strip_suffix(" UTC").map_or_else(|| text.to_owned(), |local| format!("{local}Z"));
    let text = text.replace(" +", "+").replace(" -", "-");
    let (kind, instant) = match text.parse::<Timestamp>() {
        Ok(instant) => (TimeKind::Zoned, instant),
        Err(_) => (TimeKind::Local, TimeZone::UTC.to_timestamp(text.parse::<DateTime>().ok()?).ok()?),
    };
    Some((kind, Time(instant.as_nanosecond().try_into().ok()?)))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn milliseconds(delimiter: u8, texts: &[&str]) -> Result<Vec<i64>> {
        let mut notation = Notation::new(delimiter);
        texts.iter().for_each(|text| notation.learn_from(text));
        texts.iter().map(|text| notation.time(text).map(|time| time.0 / 1_000_000)).collect()
    }

    #[test]
    fn times_in_every_notation() {
        assert_eq!(
            milliseconds(b',', &["1.500", "-2", "1e-3", "1,234.5", ".5"]),
            Ok(vec![1500, -2000, 1, 1_234_500, 500])
        );
        assert_eq!(
            milliseconds(b';', &["1,500", "1.234,5", "1 234,5", "2,5E+01"]),
            Ok(vec![1500, 1_234_500, 1_234_500, 25_000])
        );
        assert_eq!(milliseconds(b';', &["1.500", "0.25"]), Ok(vec![1500, 250]));
        assert_eq!(milliseconds(b'\t', &["1,500", "0,25"]), Ok(vec![1500, 250]));
        assert_eq!(milliseconds(b',', &["1970-01-01T01:00:01,5+01:00", "1970-01-01 00:00:02Z"]), Ok(vec![1500, 2000]));
        assert_eq!(milliseconds(b',', &["0:00:01.5", "00:01:00"]), Ok(vec![1500, 60_000]));
    }

    #[test]
    fn doubtful_times_are_refused() {
        let doubtful: [&[&str]; 9] = [
            &["1,500"],
            &["0.5", "0,5"],
            &["01/02/2024 10:00"],
            &["nan"],
            &["1e300"],
            &["1", "2026-01-01T00:00:00"],
            &["23:59:59", "00:00:01"],
            &["12:30.5"],
            &["1 2"],
        ];
        doubtful.iter().for_each(|texts| assert!(milliseconds(b'\t', texts).is_err(), "{texts:?}"));
    }

    #[test]
    fn whole_numbers() {
        let whole = |delimiter, text| Notation::new(delimiter).whole(text, "length").ok();
        for text in ["4096", "4096.0", "4,096", "4 096", "4.096E+03", "0x1000", "4096,00"] {
            assert_eq!(whole(b',', text), Some(4096), "{text}");
        }
        assert_eq!(
            [whole(b';', "4.096"), whole(b';', "1.048.576"), whole(b',', "1e6")],
            [4096, 1 << 20, 1_000_000].map(Some)
        );
        for text in ["-1", "1.5", "4.096", "1.15292E+18", "4,000", "1e30", "4k", "1,23,4", "."] {
            assert_eq!(whole(b',', text), None, "{text}");
        }
    }
}
