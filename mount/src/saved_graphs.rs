//! Keeping the prefetch graph between mounts, in the user's cache directory. Without it, only prefetches are lost.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use spritefs_client::Client;

pub struct SavedGraphs {
    directory: Option<PathBuf>,
    loaded: Vec<u64>,
}

impl SavedGraphs {
    pub fn new(directory: Option<PathBuf>) -> SavedGraphs {
        SavedGraphs { directory, loaded: Vec::new() }
    }

    /// File numbers mean something only within a store.
    fn file(&self, client: &Client) -> Option<PathBuf> {
        Some(self.directory.as_ref()?.join(format!("{:016x}.prefetch", client.status().store())))
    }

    /// Once for each store.
    pub fn load(&mut self, client: &Client) {
        let Some(file) = self.file(client).filter(|_| !self.loaded.contains(&client.status().store())) else { return };
        self.loaded.push(client.status().store());
        if let Ok(Err(error)) = std::fs::read(&file).map(|saved| client.prefetching().load_graph(&saved)) {
            tracing::warn!("{}: {error}; prefetching starts afresh", file.display());
        }
    }

    pub fn save(&self, client: &Client) {
        if let Some((file, saved)) = self.file(client).zip(client.prefetching().save_graph())
            && let Err(cause) = replace(&file, &saved)
        {
            tracing::warn!("cannot keep the prefetch graph in {}: {cause}", file.display());
        }
    }
}

fn replace(file: &Path, contents: &[u8]) -> io::Result<()> {
    let directory = file.parent().unwrap_or(file);
    std::fs::create_dir_all(directory)?;
    let mut draft = tempfile::NamedTempFile::new_in(directory)?;
    draft.write_all(contents)?;
    Ok(draft.persist(file).map(drop)?)
}
