//! This module parses the flags that take ranges of values. A range of sizes, times or bandwidths doubles at each step,
//! and a range of seeds, such as `1..8`, counts up by one.

use std::time::Duration;

use spritefs_common::text::quoted;
use spritefs_common::units::{parse_bandwidth, parse_duration, parse_size};
use spritefs_common::{Error, Result};
use spritefs_lab::replay::MAX_RUNS;

/// One item of a list: a value, or those of a range.
#[derive(Clone)]
pub struct Values<T>(pub Vec<T>);

pub fn flatten<T>(items: Vec<Values<T>>) -> Vec<T> {
    items.into_iter().flat_map(|item| item.0).collect()
}

/// `example` is a range.
fn doubling(text: &str, parse: impl Fn(&str) -> Result<u64>, example: &str) -> Result<Values<u64>> {
    let Some((first, last)) = text.split_once("..") else { return Ok(Values(vec![parse(text)?])) };
    let refuse = |why: &str| Error::invalid(format!("{} {why}; write a range like {example}", quoted(text)));
    let end =
        |text| parse(text).map_err(|_| refuse(&format!("is no range, since {} cannot be an end of it", quoted(text))));
    match (end(first)?, end(last)?) {
        (0, _) => Err(refuse("starts at 0, which doubling never leaves (0 can be an item of its own in the list)")),
        (first, last) if first > last => Err(refuse("ends below its start")),
        (first, last) => {
            let doubled = std::iter::successors(Some(first), |value| value.checked_mul(2));
            Ok(Values(doubled.take_while(|value| *value <= last).collect()))
        }
    }
}

pub fn sizes(text: &str) -> Result<Values<u64>> {
    doubling(text, parse_size, "256KiB..64MiB")
}

pub fn times(text: &str) -> Result<Values<Duration>> {
    let nanoseconds = doubling(text, |text| Ok(parse_duration(text)?.as_nanos() as u64), "5s..80s")?;
    Ok(Values(nanoseconds.0.into_iter().map(Duration::from_nanos).collect()))
}

pub fn bandwidths(text: &str) -> Result<Values<u64>> {
    doubling(text, parse_bandwidth, "10Mbit..640Mbit")
}

/// The whole list, so that a later flag replaces an earlier one.
pub fn seeds(text: &str) -> Result<Values<u64>> {
    let refuse = |why: &str| Error::invalid(format!("{} {why}; write it like 7, 1,2,5 or 1..8", quoted(text)));
    let number = |text: &str| text.trim().parse::<u64>().map_err(|_| refuse("is not a list of whole numbers"));
    let mut seeds = Vec::new();
    for item in text.split(',') {
        let (first, last) = item.split_once("..").unwrap_or((item, item));
        let range = Some(number(first)?..=number(last)?).filter(|range| !range.is_empty());
        for seed in range.ok_or_else(|| refuse("has a range that ends below its start"))? {
            if seeds.len() == MAX_RUNS {
                return Err(refuse(&format!("has over {MAX_RUNS} seeds")));
            } else if seeds.contains(&seed) {
                return Err(refuse(&format!("has {seed} twice, which would make the intervals too narrow")));
            }
            seeds.push(seed);
        }
    }
    Ok(Values(seeds))
}
