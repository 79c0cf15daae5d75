//! A [`Machine`] simulates the processes of one client, and their memory. It passes their memory references to the
//! pager, and makes the resulting page transfers through the real client.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use spritefs_client::{CACHE_FLOOR, Client, Handle, ModelledLink, Negotiation};
use spritefs_common::limits::BLOCK_SIZE;
use spritefs_common::{FileId, Result, Time};

use super::driver::Driver;
use super::foresight::blocks;
use super::usage::{Response, Usage};
use super::{Memory, Settings};
use crate::model::{Opened, Step, Tree, made_up};
use crate::paging::{Pager, ProcessId, Segment, SharedPager, SwapCopy, Transfer};
use crate::trace::limits::TEXT_BYTES;
use crate::trace::{Action, Op};

/// A process that runs references its whole text, but no more often than this.
const TEXT_PERIOD: Duration = Duration::from_secs(1);

struct Text {
    opened: Opened,
    segment: Segment,
    pages: u64,
    referenced: Option<Time>,
}

struct Running {
    id: ProcessId,
    text: Option<Text>,
}

/// What a transfer needs of the run.
pub struct StepContext<'a> {
    pub client: &'a Client,
    pub driver: &'a mut Driver,
    pub tree: &'a Tree,
    pub usage: &'a mut Usage,
    pub now: Time,
}

pub struct Machine {
    name: String,
    link: ModelledLink,
    pager: Arc<SharedPager>,
    /// By pid.
    running: BTreeMap<String, Running>,
    responses: BTreeMap<ProcessId, Response>,
    swap_files: BTreeMap<ProcessId, Handle>,
    started: u64,
    /// The client's stall when the last event ended.
    stall: Duration,
}

impl Machine {
    /// Also returns the cache's side of it, if they share the memory.
    pub fn new(name: &str, memory: Memory, settings: Settings) -> (Machine, Option<Negotiation>) {
        let frames = memory.size / BLOCK_SIZE;
        let owned = frames - if memory.is_negotiated { CACHE_FLOOR } else { settings.cache / BLOCK_SIZE };
        let pager = Arc::new(SharedPager(Mutex::new(Pager::new(frames, owned))));
        let negotiation =
            memory.is_negotiated.then(|| Negotiation { rival: pager.clone(), penalty: settings.vm_penalty });
        let (name, link, (running, responses, swap_files, started, stall)) =
            (name.into(), settings.link(), Default::default());
        (Machine { name, link, pager, running, responses, swap_files, started, stall }, negotiation)
    }

    fn pager(&self) -> MutexGuard<'_, Pager> {
        self.pager.0.lock()
    }

    /// Before an event's calls: the daemon catches up.
    pub async fn begin_event(&mut self, around: &mut StepContext<'_>) -> Result<()> {
        self.pager().set_time(around.now);
        if self.pager().is_daemon_due() {
            // Asking for the oldest page may move the hand, which only a shortage should do.
            let is_short = self.pager().is_short(around.client.paging().spare_frames(None));
            let oldest = is_short.then(|| self.pager().oldest_use()).flatten();
            let spare = around.client.paging().spare_frames(oldest);
            self.pager().run_daemon(spare);
            self.transfer(around, None).await?;
        }
        self.stall = around.client.traffic().stall(self.link);
        Ok(())
    }

    /// After an event's calls, which are `steps`.
    pub async fn end_event(&mut self, action: &Action, steps: &[Step], around: &mut StepContext<'_>) -> Result<()> {
        // The cache may have taken dirty pages' frames.
        self.transfer(around, None).await?;
        let opened =
            steps.iter().find_map(|step| if let Step::Open { opened, .. } = step { Some(*opened) } else { None });
        match (&action.op, opened) {
            (Op::Exit, _) => return self.end(&action.pid, around).await,
            (Op::Exec, Some(opened)) => {
                self.end(&action.pid, around).await?;
                let (handle, size) = (around.driver.handle(&opened)?, around.tree.known(opened.node)?.size);
                let (segment, pages) =
                    (Segment::Text(handle.file(), handle.version()), size.min(TEXT_BYTES).div_ceil(BLOCK_SIZE));
                self.start(action, Some(Text { opened, segment, pages, referenced: None }));
                self.run(&action.pid, 0..0, false, around).await?;
            }
            (Op::Touch { offset, length, access }, _) => {
                if !self.running.contains_key(&action.pid) {
                    self.start(action, None);
                }
                self.run(&action.pid, blocks(*offset, *length), access.writes(), around).await?;
            }
            _ => {}
        }
        if let Some(response) = self.running.get(&action.pid).and_then(|process| self.responses.get_mut(&process.id)) {
            response.waited(around.now, around.client.traffic().stall(self.link).saturating_sub(self.stall));
        }
        Ok(())
    }

    /// Forgets the faults and the waits so far.
    pub fn start_counting(&mut self) {
        self.pager().faults = Default::default();
        for response in self.responses.values_mut() {
            *response = Response::new(&response.client, &response.pid, &response.program);
        }
    }

    pub fn swap_files(&self) -> impl Iterator<Item = FileId> {
        self.swap_files.values().map(Handle::file)
    }

    /// Ends the processes that the trace left running.
    pub async fn finish(mut self, around: &mut StepContext<'_>) -> Result<()> {
        self.transfer(around, None).await?;
        while let Some(pid) = self.running.keys().next().cloned() {
            self.end(&pid, around).await?;
        }
        around.usage.faults = self.pager().faults;
        Ok(())
    }

    fn start(&mut self, action: &Action, text: Option<Text>) {
        self.started += 1;
        let id = ProcessId(self.started);
        self.running.insert(action.pid.clone(), Running { id, text });
        self.responses.insert(id, Response::new(&self.name, &action.pid, &action.path));
    }

    async fn end(&mut self, pid: &str, around: &mut StepContext<'_>) -> Result<()> {
        let Some(Running { id, .. }) = self.running.remove(pid) else { return Ok(()) };
        self.pager().end(id);
        self.responses.remove(&id).into_iter().for_each(|response| around.usage.add_process(response));
        match self.swap_files.remove(&id) {
            Some(file) => around.client.close(file).await,
            None => Ok(()),
        }
    }

    async fn run(&mut self, pid: &str, data: Range<u64>, writes: bool, around: &mut StepContext<'_>) -> Result<()> {
        let Some(Running { id, text }) = self.running.get_mut(pid) else { return Ok(()) };
        let text =
            text.as_mut().filter(|text| text.referenced.is_none_or(|last| around.now.since(last) >= TEXT_PERIOD));
        let text = text.map(|text| {
            text.referenced = Some(around.now);
            (text.opened, text.segment, text.pages)
        });
        let (id, program) = (*id, text.map(|(opened, ..)| opened));
        let text =
            text.into_iter().flat_map(|(_, segment, pages)| (0..pages).map(move |page| ((segment, page), false)));
        self.pager().run(id);
        self.transfer(around, None).await?;
        for (page, writes) in text.chain(data.map(|page| ((Segment::Data(id), page), writes))) {
            if self.pager().reference(page, writes) {
                continue;
            }
            let is_full = self.pager().unused() == 0;
            if is_full
                && around.client.paging().ask_for_frame(|| self.pager().oldest_use().unwrap_or(around.now)).await?
            {
                self.pager().gain_frame();
            }
            self.pager().fault(id, page, writes);
            self.transfer(around, program.map(|opened| (id, opened))).await?;
        }
        Ok(())
    }

    async fn transfer(&mut self, around: &mut StepContext<'_>, program: Option<(ProcessId, Opened)>) -> Result<()> {
        let (client, seed) = (around.client, around.driver.seed);
        let contents = |copy: SwapCopy| made_up(!seed, copy.serial, BLOCK_SIZE);
        let transfers = std::mem::take(&mut self.pager().transfers);
        for transfer in transfers {
            match (transfer, program) {
                (Transfer::Out { owner, copy, is_awaited }, _) => {
                    client
                        .paging()
                        .page_out(self.swap_file(owner, client).await?, copy.slot, &contents(copy), is_awaited)
                        .await?;
                    self.responses.entry(owner).and_modify(|response| response.page_outs += 1);
                }
                (Transfer::In { owner, copy }, _) => {
                    let got = client.paging().page_in(self.swap_file(owner, client).await?, copy.slot).await?;
                    around.driver.check_page(&got, &contents(copy));
                    self.responses.entry(owner).and_modify(|response| response.page_ins += 1);
                }
                (Transfer::Text { page }, Some((id, opened))) => {
                    let before = client.traffic().page_ins;
                    let got = client.paging().page_in(around.driver.handle(&opened)?, page).await?;
                    around
                        .driver
                        .check_page(&got, &around.tree.known(opened.node)?.bytes(seed, page * BLOCK_SIZE, BLOCK_SIZE));
                    self.responses
                        .entry(id)
                        .and_modify(|response| response.page_ins += client.traffic().page_ins - before);
                }
                (Transfer::Text { .. }, None) => unreachable!("only a process with a program faults on text"),
            }
        }
        Ok(())
    }

    async fn swap_file(&mut self, owner: ProcessId, client: &Client) -> Result<&Handle> {
        Ok(match self.swap_files.entry(owner) {
            Entry::Occupied(open) => open.into_mut(),
            Entry::Vacant(vacant) => vacant.insert(client.paging().open_swap().await?),
        })
    }
}
