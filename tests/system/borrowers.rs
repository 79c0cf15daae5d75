//! What a client's borrower, such as a mount's kernel, is told when other clients change names.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use parking_lot::Mutex;
use spritefs_client::{Borrower, ClientConfig, Consistency, Needs, Renaming};
use spritefs_common::FileId;

use crate::stage::{Stage, plant};

/// Notes the names that it is to let go of, and always claims to have others. The second field is its directory's lock.
#[derive(Clone, Default)]
struct Listener(Arc<Mutex<Vec<Bytes>>>, Arc<tokio::sync::Mutex<()>>);

#[async_trait]
impl Borrower for Listener {
    async fn let_go(&self, _: &[FileId]) {}

    async fn let_go_of_names(&self, _: FileId, names: &[Bytes]) -> bool {
        self.0.lock().extend_from_slice(names);
        drop(self.1.lock().await);
        true
    }

    async fn let_go_of_all_names(&self, _: &[FileId]) {}

    fn shed(&self, _: &[FileId]) {}

    async fn write_back(&self, _: FileId) {}

    fn note_stall(&self, _: FileId, _: bool) {}
}

#[tokio::test(start_paused = true)]
async fn a_name_that_comes_back_by_a_rename_is_recalled_again() {
    let (stage, listener) = (Stage::start(), Listener::default());
    let maker = stage.client("maker").await;
    plant(&maker, "d", 3, 1, b"").await;
    maker.detach().await.unwrap();
    let (holder, mover, (slow, line)) =
        (stage.client("holder").await, stage.client("mover").await, stage.client_with_line("slow").await);
    let (from, to) = (holder.stat("d/0").await.unwrap(), holder.stat("d/1").await.unwrap());
    holder.lender().lend_to(Box::new(listener.clone()));
    holder.list("d/1").await.unwrap();
    slow.list("d/2").await.unwrap();
    line.is_stopped.send_replace(true);

    let meanwhile = async {
        tokio::time::sleep(Duration::from_millis(100)).await;
        assert_eq!(listener.0.lock().iter().filter(|name| *name == "1").count(), 1);
        let (from, to) = (holder.within(FileId(from.file)), holder.within(FileId(to.file)));
        let watching = from.needing(Needs { watches: true, ..Needs::default() });
        watching.rename_to("0", &to, "1", Renaming::Replace).await.unwrap();
        listener.0.lock().clear();
        line.is_stopped.send_replace(false);
    };
    tokio::join!(mover.rename("d/1/1", "d/2/moved"), meanwhile).0.unwrap();
    assert_eq!(*listener.0.lock(), ["1"]);
}

#[tokio::test(start_paused = true)]
async fn a_rename_that_overtakes_the_recall_of_a_sole_lease_is_recalled_again() {
    let (stage, listener) = (Stage::start(), Listener::default());
    let holder = stage.client("holder").await;
    let mover = stage.client_as(ClientConfig { consistency: Consistency::Sprite, ..stage.config("mover") }).await;
    plant(&holder, "d", 9, 9, b"").await;
    holder.flush_all().await.unwrap();
    let directory = holder.within(FileId(holder.stat("d/0").await.unwrap().file));
    holder.lender().lend_to(Box::new(listener.clone()));
    let locked = listener.1.lock().await;
    let meanwhile = async {
        tokio::time::sleep(Duration::from_millis(100)).await;
        assert_eq!(std::mem::take(&mut *listener.0.lock()), ["7", "8"]);
        let watching = directory.needing(Needs { watches: true, ..Needs::default() });
        let release = async {
            tokio::time::sleep(Duration::from_millis(100)).await;
            drop(locked);
        };
        tokio::join!(watching.rename_to("6", &directory, "7", Renaming::Replace), release).0.unwrap();
    };
    tokio::join!(mover.rename("d/0/8", "d/0/7"), meanwhile).0.unwrap();
    assert!(listener.0.lock().contains(&"7".into()));
}

#[tokio::test(start_paused = true)]
async fn a_file_that_is_made_after_a_lapse_is_recalled_by_its_name() {
    let (stage, listener) = (Stage::start(), Listener::default());
    let ((late, line), holder) = (stage.client_with_line("late").await, stage.client("holder").await);
    plant(&late, "d", 9, 9, b"").await;
    late.flush_all().await.unwrap();
    late.make_directory("d/0/new").await.unwrap();
    line.is_stopped.send_replace(true);
    holder.lender().lend_to(Box::new(listener.clone()));
    assert_eq!(holder.list("d/0").await.unwrap().len(), 9);
    line.is_stopped.send_replace(false);
    late.flush_all().await.unwrap();
    assert_eq!(*listener.0.lock(), ["new"]);
}
