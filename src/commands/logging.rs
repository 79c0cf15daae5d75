//! This module defines the logging flags, and sends logs to standard error as text or as JSON.

use clap::{Args, ValueEnum};
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

#[derive(Clone, Copy, ValueEnum)]
enum Format {
    Text,
    Json,
}

#[derive(Args)]
#[command(next_help_heading = "Logs")]
pub struct Logging {
    /// error, warn, info, or debug, which logs every call
    #[arg(long, global = true, env = "SPRITEFS_LOG_LEVEL", default_value = "info", value_name = "LEVEL")]
    log_level: Level,
    /// json is one object a line, with the call's span
    #[arg(long, global = true, env = "SPRITEFS_LOG_FORMAT", value_enum, default_value = "text", value_name = "FORMAT")]
    log_format: Format,
}

impl Logging {
    pub fn start(&self) {
        // Libraries' debug logs would show headers, and so tokens.
        let ours = Targets::new().with_target("spritefs", self.log_level).with_default(self.log_level.min(Level::WARN));
        let (registry, layer) = (tracing_subscriber::registry().with(ours), tracing_subscriber::fmt::layer());
        let layer = layer.with_writer(std::io::stderr).with_target(false);
        match self.log_format {
            Format::Text => registry.with(layer).init(),
            Format::Json => registry.with(layer.json().flatten_event(true).with_span_list(false)).init(),
        }
    }
}
