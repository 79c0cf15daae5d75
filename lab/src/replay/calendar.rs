//! A replay reads its clients' counts at certain moments of the trace, called *boundaries*: the end of the warm-up, and
//! the end of each interval. The calendar says when the replay has reached the next one.

use std::time::Duration;

use spritefs_client::Client;
use spritefs_common::{Result, Time};
use spritefs_proto::StatisticsReply;

use super::{Counting, Dimension};

#[derive(Clone, Copy)]
pub struct Boundary {
    /// The number of the interval that begins.
    pub interval: u64,
    pub ends_warm_up: bool,
}

pub struct Calendar<'a> {
    pub start: Time,
    counting: &'a Counting,
    interval: u64,
    is_warming_up: bool,
    observer: &'a Client,
    /// When counting began.
    disk_before: StatisticsReply,
}

impl<'a> Calendar<'a> {
    pub async fn begin(start: Time, counting: &'a Counting, observer: &'a Client) -> Result<Calendar<'a>> {
        let (is_warming_up, disk_before) = (!counting.warm_up.is_zero(), observer.status().server_statistics().await?);
        Ok(Calendar { start, counting, interval: 0, is_warming_up, observer, disk_before })
    }

    /// The boundary that lies between the last moment and `now`, if any. Several with nothing between them are one.
    pub fn advance(&mut self, now: Time) -> Option<Boundary> {
        let elapsed = now.since(self.start);
        let ends_warm_up = self.is_warming_up && elapsed >= self.counting.warm_up;
        self.is_warming_up &= !ends_warm_up;
        let has_intervals = self.counting.has(Dimension::Time) && !self.is_warming_up;
        let interval = if has_intervals { self.counting.interval_at(elapsed) } else { 0 };
        (std::mem::replace(&mut self.interval, interval) != interval || ends_warm_up)
            .then_some(Boundary { interval, ends_warm_up })
    }

    /// The first boundary up to `now` with its time, where something may happen between any two.
    pub fn next_boundary(&mut self, now: Time) -> Option<(Boundary, Time)> {
        let next_interval =
            || Duration::from_nanos_u128(self.counting.interval.as_nanos() * u128::from(self.interval + 1));
        let elapsed = match self.is_warming_up {
            true => self.counting.warm_up,
            false => self.counting.has(Dimension::Time).then(next_interval)?,
        };
        let time = Some(self.start.after(elapsed)).filter(|time| *time <= now)?;
        Some((self.advance(time)?, time))
    }

    /// The server's turn, once the clients have been told of the boundary.
    pub async fn pass(&mut self, boundary: Boundary) -> Result<()> {
        if boundary.ends_warm_up {
            self.disk_before = self.observer.status().server_statistics().await?;
        }
        Ok(())
    }

    /// What the server has written since counting began.
    pub async fn disk_counts(&self) -> Result<StatisticsReply> {
        Ok(super::counts::combine_disks(
            self.observer.status().server_statistics().await?,
            self.disk_before,
            u64::saturating_sub,
        ))
    }
}
