//! What people do. The weights and sizes are fitted to the published statistics; they were not measured themselves.

use super::script::Script;
use super::world::ANY_FILE;
use crate::trace::{Access, Op};

const COMMANDS: [&str; 8] = ["ls", "more", "grep", "csh", "man", "diff", "make", "finger"];

type Weighted<T> = (u32, fn(&mut T));

impl Script<'_> {
    pub fn pick_activity(&mut self) {
        let activities: [Weighted<Self>; 8] = [
            (480, Self::browse),
            (90, Self::edit),
            (130, Self::compile),
            (22, Self::sort),
            (90, Self::mail),
            (90, Self::share),
            (20, Self::share_log),
            (78, Self::update_database),
        ];
        let mut ticket = self.world.random.u32(..activities.iter().map(|(weight, _)| weight).sum::<u32>());
        for (weight, activity) in activities {
            let Some(rest) = ticket.checked_sub(weight) else { return activity(self) };
            ticket = rest;
        }
    }

    fn source(&mut self) -> String {
        let number = self.world.favourite(60);
        self.home(&format!("src/file{number}.c"))
    }

    fn browse(&mut self) {
        let command = COMMANDS[self.world.favourite(COMMANDS.len() as u64) as usize];
        self.run(command, |script| {
            script.act(&script.home(".rc"), Op::Stat);
            if script.world.chance(0.3) {
                script.act(&script.home("src"), Op::List);
            }
            for _ in 0..script.world.between(2.0, 30.0) as u64 {
                let path = match (script.world.random.u8(..3), script.world.favourite(1500)) {
                    (0, number) => script.home(&format!("doc/text{}", number / 3)),
                    (_, number) => format!("/lib/data{number}"),
                };
                let size = script.size(&path);
                let end = if script.world.chance(0.22) { script.world.random.u64(1..=size.min(8192)) } else { size };
                script.read_to(&path, end);
            }
        });
    }

    fn edit(&mut self) {
        let source = self.source();
        self.run("emacs", |script| {
            for number in 0..4 {
                script.read(&format!("/lib/emacs/mode{number}"));
            }
            let mut size = script.read(&source);
            for _ in 0..script.world.random.u8(1..=2) {
                script.wait(4.0, 120.0);
                size = (size as f64 * script.world.between(0.92, 1.1)) as u64 + 10;
                let (backup, sync) = (script.temporary("backup"), script.world.chance(0.6));
                script.create(&backup, size);
                script.rewrite(&source, size, sync);
                script.act(&backup, Op::Delete);
            }
        });
    }

    fn compile(&mut self) {
        let mut objects = Vec::new();
        for _ in 0..self.world.random.u8(1..=2) {
            let source = self.source();
            objects.push(source.replace(".c", ".o"));
            self.run("cc", |script| script.compile_one(&source));
        }
        if self.world.chance(0.22) {
            self.run("ld", |script| {
                for object in &objects {
                    script.read(object);
                }
                let library = script.size_from("/lib/libc.a", &[(0.0, 500e3), (1.0, 600e3)]);
                script.read_to("/lib/libc.a", library / 2);
                let (size, number) = (script.world.between(60e3, 1.2e6) as u64, script.world.favourite(4));
                script.rewrite(&script.home(&format!("bin/program{number}")), size, false);
            });
        }
    }

    /// The preprocessor's and the compiler's outputs die within seconds; the object lasts.
    fn compile_one(&mut self, source: &str) {
        let size = self.read(source).min(100_000);
        for _ in 0..self.world.random.u8(6..24) {
            let header = format!("/include/header{}.h", self.world.favourite(400));
            self.read(&header);
        }
        for (stage, size) in [("cpp", size + self.world.between(2e3, 40e3) as u64), ("asm", 2 * size)] {
            let temporary = self.temporary(stage);
            self.create(&temporary, size);
            self.wait(0.1, 4.0);
            self.read_to(&temporary, size);
            self.act(&temporary, Op::Delete);
        }
        self.rewrite(&source.replace(".c", ".o"), size + 200, false);
    }

    /// Sorted runs die at the merge; the result is looked at, and mostly thrown away within the hour.
    fn sort(&mut self) {
        let input = format!("data/table{}", self.world.favourite(12));
        let input = self.home(&input);
        let size = self.size_from(&input, &[(0.0, 40e3), (0.9, 1e6), (1.0, 3e6)]);
        self.run("sort", |script| {
            let (runs, output) = (script.temporary("runs"), script.home(&format!("data/sorted{}", script.pid)));
            script.read(&input);
            script.create(&runs, size);
            script.read_to(&runs, size);
            script.create(&output, size);
            script.act(&runs, Op::Delete);
            let reader = if script.world.chance(0.3) { script.world.colleague(script.user) } else { script.user };
            script.meanwhile(reader, |script| {
                script.wait(5.0, 200.0);
                script.run("more", |script| script.read_to(&output, size));
                script.wait(5.0, 3_000.0);
                if script.world.chance(0.6) {
                    script.run("rm", |script| script.act(&output, Op::Delete));
                }
            });
        });
    }

    /// Mail is appended on the sender's workstation, and read on the recipient's.
    fn mail(&mut self) {
        let recipient = self.world.colleague(self.user);
        let (mailbox, length) = (format!("/spool/mail/user{}", recipient + 1), self.world.between(300.0, 6e3) as u64);
        self.run("mail", |script| {
            script.read("/lib/aliases");
            let lock = script.temporary("lock");
            script.create(&lock, 8);
            script.append(&mailbox, length);
            script.act(&lock, Op::Delete);
        });
        self.meanwhile(recipient, |script| {
            script.wait(1.0, 40.0);
            script.run("mail", |script| {
                if script.read(&mailbox) > 30_000 {
                    script.rewrite(&mailbox, length, true);
                }
            });
        });
    }

    /// Results that a colleague, or a process migrated to another workstation, picks up at once.
    fn share(&mut self) {
        for _ in 0..self.world.random.u8(1..=3) {
            let (path, size) = (format!("/shared/result{}", self.world.favourite(200)), self.world.size(ANY_FILE));
            self.size(&path);
            self.run("cp", |script| script.rewrite(&path, size, false));
            let reader = self.world.colleague(self.user);
            self.meanwhile(reader, |script| {
                script.wait(0.5, 40.0);
                script.run("more", |script| script.read_to(&path, size));
            });
        }
    }

    /// One writes a log while another follows it: concurrent write-sharing.
    fn share_log(&mut self) {
        let (log, follower) = (self.home("job.log"), self.world.colleague(self.user));
        let start = self.size(&log);
        let end = start + self.world.between(200.0, 20e3) as u64;
        self.world.sizes.insert(log.clone(), end);
        self.run("job", |script| {
            script.act(&log, Op::Open(Access::Write));
            let step = (end - start).div_ceil(3);
            for offset in (start..end).step_by(step as usize) {
                let end = end.min(offset + step);
                script.meanwhile(follower, |script| {
                    script.run("tail", |script| {
                        script.act(&log, Op::Open(Access::Read));
                        script.wait(1.0, 2.0);
                        script.transfer(&log, false, offset, end);
                        script.act(&log, Op::Close);
                    })
                });
                script.wait(0.2, 0.5);
                script.transfer(&log, true, offset, end);
                script.wait(2.0, 10.0);
            }
            script.act(&log, Op::Close);
        });
    }

    /// Records read and rewritten in place, at random.
    fn update_database(&mut self) {
        let database = self.home("index.db");
        let records = self.size_from(&database, &[(0.0, 8e3), (1.0, 200e3)]) / 1024;
        self.run("update", |script| {
            for _ in 0..script.world.random.u8(1..=3) {
                script.act(&database, Op::Open(Access::ReadWrite));
                for _ in 0..script.world.random.u8(1..8) {
                    let offset = script.world.favourite(records) * 1024;
                    script.act(&database, Op::Read { offset, length: 1024 });
                    script.act(&database, Op::Write { offset, length: 1024 });
                }
                if script.world.chance(0.3) {
                    script.act(&database, Op::Fsync);
                }
                script.act(&database, Op::Close);
                script.wait(0.5, 20.0);
            }
        });
    }
}
