//! This module tracks what the kernel has cached of one file's contents: its pages, and its idea of the size. Pages are
//! good while the file's *edition* stays the same, which means that no other client has written it.
//!
//! Before a `read`, the kernel asks for the file's attributes unless it has good ones. So the mount lends no attributes
//! while the pages may be old, and drops the pages before it answers that request.

use spritefs_client::DataVersion;

#[derive(Clone, Copy, Default, PartialEq)]
enum Held {
    #[default]
    Nothing,
    Of(DataVersion),
    /// Read while the file could not be cached, or under several editions.
    Mixed,
}

/// What a request that has not been answered means for a notice that drops the pages.
#[derive(Clone, Copy, PartialEq)]
pub enum Busy {
    /// It keeps pages locked, and ends by itself unless the file has a `Stall` too.
    Transfer,
    /// The client is asking for a lease or a handle, which may wait for a recall.
    Stall,
    /// It keeps pages from being written, and may wait for a recall.
    Change,
    /// The kernel ignores its answer if a notice lands meanwhile.
    Description,
    /// It is a write through the pages, by which the kernel will raise the size itself.
    Write,
    /// It is reading what will fill pages.
    Fill,
    /// Not a request, but such a notice.
    Dropping,
    /// Not a request, but a notice that makes the file longer, from when its last byte is read.
    Lengthening,
    /// Such a notice whose byte begins a page. The kernel pads that page with zeros, and lets readers use it.
    Padding,
}

/// Counts of the writes of pages that a mapping has changed.
#[derive(Clone, Copy, Default)]
pub struct Stores {
    pub written: u64,
    pub failed: u64,
}

/// The most that the kernel took the size to be at some moment, and how many writes there had been.
#[derive(Clone, Copy, Default)]
pub struct SizeBefore(u64, u64);

#[derive(Default)]
pub struct Pages {
    held: Held,
    opens: u32,
    /// How many of the opens could be mapped for writing.
    mappable_opens: u32,
    busy: [u32; 9],
    pub stores: Stores,
    /// The kernel's size lies between these, since it does not take every answer.
    least_size: u64,
    most_size: u64,
    /// `most_size` is lowered on trust. This is not.
    highest_size: u64,
    writes: u64,
    /// How many notices of the kind [`Busy::Padding`] have begun.
    paddings: u64,
}

impl Pages {
    pub fn of_size(size: u64) -> Pages {
        Pages { least_size: size, most_size: size, highest_size: size, ..Pages::default() }
    }

    pub fn count(&self, busy: Busy) -> u32 {
        self.busy[busy as usize]
    }

    pub fn begin(&mut self, busy: Busy) {
        self.busy[busy as usize] += 1;
        self.paddings += u64::from(busy == Busy::Padding);
        if busy == Busy::Dropping {
            self.held = Held::Nothing;
        }
    }

    pub fn end(&mut self, busy: Busy) {
        self.busy[busy as usize] = self.count(busy).saturating_sub(1);
    }

    /// Whether a notice may be waiting for a request that is waiting for a recall.
    pub fn is_stuck(&self) -> bool {
        self.count(Busy::Change) > 0 || (self.is_transferring() && self.count(Busy::Stall) > 0)
    }

    pub fn is_transferring(&self) -> bool {
        self.count(Busy::Transfer) > 0
    }

    pub fn is_idle(&self) -> bool {
        self.busy == [0; 9]
    }

    pub fn opens(&self) -> u32 {
        self.opens
    }

    /// Whether a program can reach any without opening the file again.
    pub fn are_in_use(&self) -> bool {
        self.opens > 0 && (self.held != Held::Nothing || self.count(Busy::Dropping) > 0)
    }

    /// Whether the kernel may have any, or be about to get some that have been read already.
    pub fn may_exist(&self) -> bool {
        self.held != Held::Nothing || self.count(Busy::Dropping) + self.count(Busy::Fill) > 0
    }

    pub fn may_be_mapped_for_writing(&self) -> bool {
        self.mappable_opens > 0
    }

    pub fn may_have_stores(&self) -> bool {
        self.may_be_mapped_for_writing() && self.are_in_use()
    }

    fn are_of(&self, data_version: Option<DataVersion>) -> bool {
        self.count(Busy::Dropping) == 0 && data_version.is_some_and(|data_version| self.held == Held::Of(data_version))
    }

    /// `data_version` is the file's now.
    pub fn are_good(&self, data_version: Option<DataVersion>) -> bool {
        (self.count(Busy::Dropping) == 0 && self.held == Held::Nothing) || self.are_of(data_version)
    }

    /// Returns whether the kernel may keep its pages. If not, it drops them before the open returns.
    pub fn opened(&mut self, data_version: Option<DataVersion>, is_mappable: bool) -> bool {
        let keeps = self.are_of(data_version);
        // An earlier open could read them before this one returns.
        if !keeps && self.opens == 0 {
            self.held = Held::Nothing;
        }
        (self.opens, self.mappable_opens) = (self.opens + 1, self.mappable_opens + u32::from(is_mappable));
        keeps
    }

    pub fn closed(&mut self, was_mappable: bool) {
        self.opens = self.opens.saturating_sub(1);
        self.mappable_opens = self.mappable_opens.saturating_sub(was_mappable.into());
    }

    /// Before the answer that fills pages. `data_version` is the file's, if it has been the same since the request
    /// came.
    pub fn filled(&mut self, data_version: Option<DataVersion>) {
        let added = data_version.map_or(Held::Mixed, Held::Of);
        self.held = if self.held == Held::Nothing || self.held == added { added } else { Held::Mixed };
    }

    /// The file has been written past the kernel's pages.
    pub fn bypassed(&mut self) {
        if self.held != Held::Nothing {
            self.held = Held::Mixed;
        }
    }

    /// The kernel is told a size that it may ignore.
    pub fn offer_size(&mut self, size: u64) {
        self.least_size = self.least_size.min(size);
        self.allow_size(size);
    }

    /// No reader can mistake the file's old end for data any longer, so the kernel may be told this size.
    pub fn allow_size(&mut self, size: u64) {
        (self.most_size, self.highest_size) = (self.most_size.max(size), self.highest_size.max(size));
    }

    pub fn paddings(&self) -> u64 {
        self.paddings
    }

    /// Refuses a new size if a padded page may have come since [`Pages::paddings`] gave `paddings`.
    pub fn try_allow_size(&mut self, size: u64, paddings: u64) -> bool {
        let is_safe = paddings == self.paddings || size <= self.most_size;
        if is_safe {
            self.allow_size(size);
        }
        is_safe
    }

    pub fn allowed_size(&self) -> u64 {
        self.most_size
    }

    /// The kernel is told a size that it takes.
    pub fn set_size(&mut self, size: u64) {
        (self.least_size, self.most_size, self.highest_size) = (size, size, size);
    }

    /// The kernel takes the file to reach at least this far.
    pub fn reached(&mut self, end: u64) {
        self.least_size = self.least_size.max(end);
        self.will_reach(end);
    }

    /// It will do so once it has taken the answer to a write.
    pub fn will_reach(&mut self, end: u64) {
        self.allow_size(end);
        self.writes += 1;
    }

    pub fn may_end_at(&self, offset: u64) -> bool {
        (self.least_size..=self.most_size).contains(&offset)
    }

    pub fn may_be_shorter(&self, size: u64) -> bool {
        self.least_size < size
    }

    pub fn may_be_longer(&self, size: u64) -> bool {
        size < self.highest_size
    }

    pub fn writes(&self) -> u64 {
        self.writes
    }

    pub fn size_now(&self) -> SizeBefore {
        SizeBefore(self.most_size, self.writes)
    }

    /// Whether another client has shortened the file to `size`, and nothing is under way here that would make the
    /// kernel ignore that. No notice can lower its size, so the answer must then be sent with none.
    pub fn take_shortening(&mut self, SizeBefore(most_size, writes): SizeBefore, size: u64) -> bool {
        let is_alone = self.busy.iter().sum::<u32>() == self.count(Busy::Description).min(1) && writes == self.writes;
        let is_due = size < most_size && is_alone;
        if is_due {
            (self.least_size, self.most_size, self.writes) = (self.least_size.min(size), size, self.writes + 1);
        }
        is_due
    }

    /// A time near the file's that differs from the last that this gave. The kernel drops its pages when the time
    /// changes.
    pub fn other_time(&self, modified: i64) -> i64 {
        modified.wrapping_sub(1 + (self.writes % 1024) as i64)
    }
}
