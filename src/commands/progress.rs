//! This module shows a progress bar during a long replay, and turns an interrupt into a request to cancel it.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};
use spritefs_common::Result;
use spritefs_lab::replay::Progress;

use super::{interruption, runtime};

/// Shows a bar on a terminal. An interrupt lets the runs clean up after themselves; a second one does not wait.
pub fn watching<T>(work: impl FnOnce(&Progress) -> Result<T>) -> Result<T> {
    let (runtime, progress) = (runtime()?, Arc::new(Progress::default()));
    let style = ProgressStyle::with_template("replaying {wide_bar} {percent:>3}%, {eta} left");
    let bar = ProgressBar::no_length().with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()));
    let (first, watched) = (runtime.block_on(async { interruption() })?, progress.clone());
    runtime.spawn(async move {
        first.await;
        watched.cancelled.store(true, Ordering::Relaxed);
        if let Ok(second) = interruption() {
            second.await;
            std::process::exit(1);
        }
    });
    let (shown, watched) = (bar.clone(), progress.clone());
    runtime.spawn(async move {
        loop {
            tokio::time::sleep(Duration::from_millis(100)).await;
            shown.set_length(watched.total.load(Ordering::Relaxed).max(1));
            shown.set_position(watched.done.load(Ordering::Relaxed));
        }
    });
    let outcome = work(&progress);
    drop(runtime);
    bar.finish_and_clear();
    outcome
}
