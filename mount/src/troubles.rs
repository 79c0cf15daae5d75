//! The latest errors. A program gets only an error's number, so the message goes to the log and to `spritefs status`.

use std::collections::VecDeque;

use parking_lot::Mutex;
use spritefs_common::Error;

const MAX_TROUBLES: usize = 8;

#[derive(Default)]
pub struct Troubles(Mutex<VecDeque<String>>);

impl Troubles {
    pub fn note(&self, error: &Error) {
        let (mut troubles, message) = (self.0.lock(), error.to_string());
        if troubles.back() != Some(&message) {
            tracing::warn!("{message}");
            let surplus = troubles.len().saturating_sub(MAX_TROUBLES - 1);
            troubles.drain(..surplus);
            troubles.push_back(message);
        }
    }

    pub fn recent(&self) -> Vec<String> {
        self.0.lock().iter().cloned().collect()
    }
}
