//! This module parses and prints sizes, durations and rates as people write them, such as `8MiB` or `30s`. The `show_`
//! functions round a measured value, and the `spell_` functions print a setting exactly, as a flag takes it.

use std::time::Duration;

use crate::text::quoted;
use crate::{Error, Result};

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;
pub const GIB: u64 = 1 << 30;
pub const TIB: u64 = 1 << 40;

const SECOND: u64 = 1_000_000_000;

/// `4096`, `512KiB`, `1.5M`. Every prefix is a power of 1,024, as in the papers.
pub fn parse_size(text: &str) -> Result<u64> {
    let unit = |name: &str| match name {
        "" | "b" => Some(1),
        "k" | "kb" | "kib" => Some(KIB),
        "m" | "mb" | "mib" => Some(MIB),
        "g" | "gb" | "gib" => Some(GIB),
        "t" | "tb" | "tib" => Some(TIB),
        _ => None,
    };
    scaled(text, unit).ok_or_else(|| misread(text, "size", "4096, 512KiB, 8MiB or 1G"))
}

/// `10ms`, `30s`, `20m`, `24h`. A bare number is seconds.
pub fn parse_duration(text: &str) -> Result<Duration> {
    let unit = |name: &str| match name {
        "ns" => Some(1),
        "us" | "µs" => Some(1_000),
        "ms" => Some(1_000_000),
        "" | "s" | "sec" => Some(SECOND),
        "m" | "min" => Some(60 * SECOND),
        "h" => Some(3_600 * SECOND),
        "d" => Some(86_400 * SECOND),
        _ => None,
    };
    scaled(text, unit).map(Duration::from_nanos).ok_or_else(|| misread(text, "time", "10ms, 30s, 20m or 24h"))
}

/// `10Mbit`, `1Gbit`, in bits a second. Prefixes are powers of 1,000, as on any link.
pub fn parse_bandwidth(text: &str) -> Result<u64> {
    let unit = |name: &str| match name.strip_suffix("/s").unwrap_or(name) {
        "" | "bit" | "bps" => Some(1),
        "kbit" | "kbps" => Some(1_000),
        "mbit" | "mbps" => Some(1_000_000),
        "gbit" | "gbps" => Some(1_000_000_000),
        _ => None,
    };
    scaled(text, unit).filter(|rate| *rate > 0).ok_or_else(|| misread(text, "bandwidth", "10Mbit or 1Gbit"))
}

fn misread(text: &str, what: &str, examples: &str) -> Error {
    Error::invalid(format!("{} is not a {what}; write it like {examples}", quoted(text)))
}

fn scaled(text: &str, unit: impl Fn(&str) -> Option<u64>) -> Option<u64> {
    let text = text.trim().to_lowercase();
    let (number, name) = text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let digits: u128 = format!("{whole}{fraction}").parse().ok()?;
    let divisor = 10u128.checked_pow(u32::try_from(fraction.len()).ok()?)?;
    u64::try_from(digits.checked_mul(unit(name.trim())?.into())? / divisor).ok()
}

/// A measured size, to three figures: `1.21 MiB`.
pub fn show_size(bytes: u64) -> String {
    let units = [(TIB << 20, "EiB"), (TIB << 10, "PiB"), (TIB, "TiB"), (GIB, "GiB"), (MIB, "MiB"), (KIB, "KiB")];
    let Some((unit, name)) = units.into_iter().find(|(unit, _)| bytes >= *unit) else {
        return format!("{bytes} B");
    };
    let value = bytes as f64 / unit as f64;
    let decimals = usize::from(value < 100.0) + usize::from(value < 10.0);
    format!("{value:.decimals$} {name}")
}

/// A measured time, to three figures or so: `2.5 h`.
pub fn show_duration(span: Duration) -> String {
    let units = [(2.0 * 86_400.0, 86_400.0, "days"), (3_600.0, 3_600.0, "h"), (120.0, 60.0, "min"), (1.0, 1.0, "s")];
    let seconds = span.as_secs_f64();
    let (_, unit, name) = units.into_iter().find(|(from, ..)| seconds >= *from).unwrap_or((0.0, 1e-3, "ms"));
    let value = seconds / unit;
    let decimals = usize::from(value < 100.0) + usize::from(value < 10.0);
    format!("{value:.decimals$} {name}")
}

/// A configured size, exactly, as a flag takes it: `8MiB`.
pub fn spell_size(bytes: u64) -> String {
    spell(bytes, &[(TIB, "TiB"), (GIB, "GiB"), (MIB, "MiB"), (KIB, "KiB")], "")
}

/// A configured time, exactly, as a flag takes it: `30s`.
pub fn spell_duration(span: Duration) -> String {
    let units = [(3_600 * SECOND, "h"), (60 * SECOND, "m"), (SECOND, "s"), (1_000_000, "ms"), (1_000, "us")];
    spell(u64::try_from(span.as_nanos()).unwrap_or(u64::MAX), &units, if span.is_zero() { "s" } else { "ns" })
}

/// A configured rate, exactly, as a flag takes it: `100Mbit`.
pub fn spell_bandwidth(rate: u64) -> String {
    spell(rate, &[(1_000_000_000, "Gbit"), (1_000_000, "Mbit"), (1_000, "kbit")], "bit")
}

fn spell(value: u64, units: &[(u64, &str)], smallest: &str) -> String {
    match units.iter().find(|(unit, _)| value > 0 && value.is_multiple_of(*unit)) {
        Some((unit, name)) => format!("{}{name}", value / unit),
        None => format!("{value}{smallest}"),
    }
}

/// `1,234,567`.
pub fn show_count(count: u64) -> String {
    let mut digits = count.to_string();
    for position in (1..digits.len()).rev().skip(2).step_by(3) {
        digits.insert(position, ',');
    }
    digits
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_what_people_write() {
        assert_eq!(parse_size("512KiB"), Ok(512 * KIB));
        assert_eq!(parse_size("1.5 m"), Ok(1536 * KIB));
        assert_eq!(parse_duration("20m"), Ok(Duration::from_secs(1200)));
        assert_eq!(parse_duration("0.25"), Ok(Duration::from_millis(250)));
        assert_eq!(parse_bandwidth("100Mbit"), Ok(100_000_000));
    }

    #[test]
    fn refuses_nonsense_and_overflow() {
        for text in ["", ".", "-1", "1.2.3", "8 parsecs", "99999999999T", "1e3"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
        assert!(parse_bandwidth("0").is_err());
    }

    #[test]
    fn shows_figures() {
        assert_eq!(show_size(1_268_777), "1.21 MiB");
        assert_eq!(
            [0.25, 90.0, 9000.0].map(|span| show_duration(Duration::from_secs_f64(span))),
            ["250 ms", "90.0 s", "2.50 h"]
        );
        assert_eq!(spell_size(8 * MIB), "8MiB");
        assert_eq!(spell_duration(Duration::from_secs(90)), "90s");
        assert_eq!([show_count(999), show_count(1000), show_count(1_234_567)], ["999", "1,000", "1,234,567"]);
    }
}
