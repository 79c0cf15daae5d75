//! Obeying the server's callbacks.

use std::sync::Weak;

use futures::StreamExt;
use spritefs_common::{FileId, Result};
use spritefs_proto::{AnswerRequest, Callback, Callbacks, Demand, Report};

use crate::cache::Selection;
use crate::client::State;
use crate::link::Manner;
use crate::{Cause, Client};

/// Callbacks obeyed at once. They are for different files, and one slow write-back should not hold up the rest.
const CONCURRENT_CALLBACKS: usize = 64;

pub async fn listen(client: Weak<State>, callbacks: Callbacks) {
    let callbacks = callbacks.take_while(|callback| std::future::ready(callback.is_ok()));
    let answer = |callback: Result<Callback>| async {
        if let (Some(client), Ok(callback)) = (client.upgrade().map(Client), callback) {
            client.answer(callback).await;
        }
    };
    callbacks.for_each_concurrent(CONCURRENT_CALLBACKS, answer).await;
}

impl Client {
    async fn answer(&self, callback: Callback) {
        let (report, failure) = match self.obey(callback).await {
            Ok(report) => (report, String::new()),
            Err(error) => (None, error.to_string()),
        };
        let answer = AnswerRequest { call: None, stamp: callback.stamp, report, failure };
        if let Err(error) = self.link.call(answer, Manner::Waited).await {
            tracing::warn!("cannot answer a callback: {error}");
        }
        self.sweep();
    }

    async fn obey(&self, callback: Callback) -> Result<Option<Report>> {
        let file = FileId(callback.file);
        match Demand::try_from(callback.demand) {
            Ok(Demand::Report) => return Ok(self.cache().report(file)),
            Ok(Demand::WriteBack) => self.write_back(file, Selection::All, Cause::Recall).await.map(drop)?,
            Ok(Demand::Discard) => self.discard(file),
            // Giving everything up satisfies a demand that we do not know, too.
            Ok(Demand::StopCaching) | Err(_) => {
                let locks = self.cache().locks(file);
                let _alone = locks.operation.write().await;
                self.stop_caching(file, callback.stamp).await?;
            }
        }
        Ok(None)
    }

    /// The caller holds the file's `operation` lock alone.
    pub(crate) async fn stop_caching(&self, file: FileId, stamp: u64) -> Result<()> {
        self.write_back(file, Selection::All, Cause::Recall).await?;
        self.cache().forget(file, stamp, self.link.next_call());
        Ok(())
    }

    /// Drops a destroyed file. 0 is no file.
    pub(crate) fn discard(&self, file: FileId) {
        if file != FileId(0) {
            self.cache().forget(file, 0, self.link.next_call());
        }
        self.sweep();
    }
}
