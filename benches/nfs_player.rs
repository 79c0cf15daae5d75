//! Makes a trace's calls as system calls on real mounts, so that benches/nfs/check.sh can compare them with the NFS model.
//!
//! `nfs_player TRACE plant DIRECTORY` makes the files that exist before the trace. `nfs_player TRACE play MOUNT...` gives
//! each client a mount, keeps to the trace's pace as far as it can, and prints each event's line with when it began.

use std::collections::BTreeMap;
use std::error::Error;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::time::Instant;

use spritefs_lab::model::{Model, NameChange, Opened, Step, Survey};
use spritefs_lab::trace::{Access, Op, ReadOptions, Trace};

#[derive(Default)]
struct Player {
    /// By the model's number, each with whether nothing has been done to it since this open made it.
    files: BTreeMap<u64, (File, bool)>,
    /// The model's files that have been seen. Asking the mount whether one exists would be a call.
    known: Vec<spritefs_lab::model::NodeId>,
}

impl Player {
    fn file(&self, opened: &Opened) -> io::Result<&File> {
        self.files.get(&opened.number).map(|(file, _)| file).ok_or(io::ErrorKind::NotFound.into())
    }

    fn perform(&mut self, mount: &str, step: &Step) -> io::Result<()> {
        let at = |path: &str| format!("{mount}{path}");
        let is_new = step.opened().and_then(|opened| self.files.get_mut(&opened.number));
        let is_new = is_new.is_some_and(|(_, is_new)| std::mem::take(is_new));
        match step {
            Step::Open { opened: Opened { number, node, access }, path } => {
                let (reads, writes, is_new) = (*access != Access::Write, access.writes(), !self.known.contains(node));
                self.known.extend(is_new.then_some(*node));
                let file = File::options().read(reads).write(writes).create(writes).truncate(false).open(at(path))?;
                self.files.insert(*number, (file, is_new));
            }
            Step::FailedOpen { path } => _ = File::open(at(path)),
            Step::Close { opened, .. } => _ = self.files.remove(&opened.number),
            Step::Fsync { opened } => self.file(opened)?.sync_all()?,
            // It stands for `O_TRUNC`, which does nothing to a file that the open makes.
            Step::Truncate { size: 0, .. } if is_new => {}
            Step::Truncate { opened, size } => self.file(opened)?.set_len(*size)?,
            Step::Read { opened, offset, length, .. } => {
                _ = self.file(opened)?.read_at(&mut vec![0; *length as usize], *offset)?
            }
            Step::Write { opened, offset, length } => {
                self.file(opened)?.write_all_at(&vec![1; *length as usize], *offset)?
            }
            Step::Stat { path, .. } => _ = fs::metadata(at(path)),
            Step::List { path, .. } => _ = fs::read_dir(at(path)).map(Iterator::count),
            Step::Name { path, change, succeeds } => {
                let outcome = match change {
                    NameChange::Mkdir => fs::create_dir(at(path)),
                    NameChange::Rmdir => fs::remove_dir(at(path)),
                    NameChange::Delete => fs::remove_file(at(path)),
                    NameChange::Rename(to) => fs::rename(at(path), at(to)),
                    NameChange::Link(to) => fs::hard_link(at(path), at(to)),
                };
                return if *succeeds { outcome } else { Ok(()) };
            }
            Step::Copy { .. } => return Err(io::ErrorKind::Unsupported.into()),
            Step::Died { .. } | Step::Gone { .. } => {}
        }
        Ok(())
    }
}

fn plant(model: &Model, directory: &str) -> io::Result<()> {
    model.tree.paths().try_for_each(|(path, id)| match model.tree.node(id) {
        node if node.entries.is_some() => fs::create_dir_all(format!("{directory}{path}")),
        node => fs::write(format!("{directory}{path}"), node.bytes(0, 0, node.size)),
    })
}

fn play(trace: &Trace, survey: &Survey, mut model: Model, mounts: &[String]) -> Result<(), Box<dyn Error>> {
    let mut player = Player { known: model.tree.paths().map(|(_, id)| id).collect(), ..Player::default() };
    let (began, mut failures) = (Instant::now(), 0);
    for event in
        trace.events().filter(|event| !event.as_ref().is_ok_and(|it| matches!(it.action.op, Op::Exists { .. })))
    {
        let event = event?;
        let mount = mounts.get(event.action.client as usize).ok_or("each client needs a mount")?;
        model.apply(&event)?;
        std::thread::sleep(event.slot.time.since(survey.span.0).saturating_sub(began.elapsed()));
        println!("{} {:.6}", event.slot.line, began.elapsed().as_secs_f64());
        failures += model.steps().iter().filter(|step| player.perform(mount, step).is_err()).count();
    }
    eprintln!("{} events, and {failures} calls that failed", trace.events);
    Ok(())
}

fn main() -> Result<(), Box<dyn Error>> {
    let arguments = Vec::from_iter(std::env::args().skip(1));
    let [trace, verb, places @ ..] = &arguments[..] else { return Err("give a trace, and plant or play".into()) };
    let trace = Trace::read(&[trace.into()], &ReadOptions::default())?;
    let survey = Survey::of(&trace)?;
    match (&verb[..], places) {
        ("plant", [directory]) => Ok(plant(&Model::new(&survey.beforehand), directory)?),
        ("play", mounts) => play(&trace, &survey, Model::new(&survey.beforehand), mounts),
        _ => Err("give plant DIRECTORY, or play MOUNT...".into()),
    }
}
