//! How many calls of long write-backs may be under way at once.
//!
//! Heartbeats queue behind those calls, so there are only as many as the link has carried promptly. On a slow link, a
//! full pipeline would outlast the lease.

use parking_lot::Mutex;

#[derive(Default)]
pub struct Window(Mutex<Width>);

#[derive(Default)]
struct Width {
    /// How many calls may be under way beside each file's first.
    extra: usize,
    under_way: usize,
}

/// A call's place in the window.
pub struct Slot<'a>(&'a Window);

impl Window {
    pub fn take_slot(&self, is_first_of_file: bool) -> Option<Slot<'_>> {
        let mut width = self.0.lock();
        (is_first_of_file || width.under_way <= width.extra).then(|| {
            width.under_way += 1;
            Slot(self)
        })
    }

    pub fn adapt(&self, was_prompt: bool, most_calls: usize) {
        let mut width = self.0.lock();
        width.extra = if was_prompt { (width.extra + 1).min(most_calls.saturating_sub(1)) } else { width.extra / 2 };
    }
}

impl Drop for Slot<'_> {
    fn drop(&mut self) {
        self.0.0.lock().under_way -= 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_window_opens_with_prompt_answers_and_closes_with_late_ones() {
        let window = Window::default();
        let width_after = |answers: &[bool]| {
            answers.iter().for_each(|was_prompt| window.adapt(*was_prompt, 8));
            Vec::from_iter(std::iter::from_fn(|| window.take_slot(false))).len()
        };
        assert_eq!([&[][..], &[true; 2], &[true; 20], &[false], &[false; 2]].map(width_after), [1, 3, 8, 4, 1]);
        let _other_file = window.take_slot(true);
        assert!(window.take_slot(false).is_none() && window.take_slot(true).is_some());
    }
}
