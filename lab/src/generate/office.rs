//! This module generates the activities of an ordinary working day, such as compiling, debugging and sending mail.
//! Their weights and sizes were not measured: they are fitted so that the trace matches the published statistics.

use super::script::{Program, Script};
use super::world::favourite;
use crate::trace::{Access, Op};

const WINDOW_SYSTEM: Program = Program("X", 900, 2_000);
const WINDOWS: [Program; 4] = [
    Program("tx", 400, 900),
    Program("emacs", 1_100, 1_600),
    Program("xmh", 500, 1_500),
    Program("preview", 700, 2_000),
];
const COMMANDS: [Program; 6] = [
    Program("ls", 24, 40),
    Program("grep", 20, 60),
    Program("csh", 120, 160),
    Program("man", 40, 200),
    Program("diff", 36, 240),
    Program("make", 100, 320),
];
const MORE: Program = Program("more", 32, 48);
const COPY: Program = Program("cp", 16, 48);
const REMOVE: Program = Program("rm", 16, 24);
const MAIL: Program = Program("mail", 90, 160);

type Weighted = (u32, fn(&mut Script));

const ACTIVITIES: [Weighted; 12] = [
    (420, Script::browse),
    (95, Script::edit),
    (200, Script::compile),
    (9, Script::sort),
    (90, Script::mail),
    (90, Script::share),
    (14, Script::share_log),
    (60, Script::update_database),
    (14, Script::debug),
    (50, Script::analyse),
    (2, Script::experiment),
    (56, Script::keep_results),
];

impl Script {
    /// One activity, in one of the user's windows.
    pub fn work(&mut self) {
        self.world.note_at_work(self.user);
        let window = WINDOWS[self.world.favourite(WINDOWS.len() as u64) as usize];
        for program @ Program(_, _, data) in [WINDOW_SYSTEM, window] {
            let (hot, piece) = (data / 5, self.world.random.u64(1..10) * data / 10);
            self.wake(program, |script| {
                script.touch(0..hot, Access::Write);
                script.touch(piece..piece + data / 10, Access::Read);
            });
        }
        let total: u32 = ACTIVITIES.iter().map(|(weight, _)| weight).sum();
        let mut ticket = (self.world.evenly("activity") * f64::from(total)) as u32;
        for (weight, activity) in ACTIVITIES {
            let Some(rest) = ticket.checked_sub(weight) else { return activity(self) };
            ticket = rest;
        }
    }

    fn source(&mut self) -> (u64, String) {
        let number = self.world.favourite(40);
        let path = self.home(&format!("src/file{number}.c"));
        self.size_from(&path, &[(0.0, 1e3), (0.5, 7e3), (1.0, 30e3)]);
        (number, path)
    }

    /// A file that exists for a moment.
    fn lock(&mut self, steps: impl FnOnce(&mut Self)) {
        let lock = self.temporary("lock");
        let length = self.world.random.u64(..2) * 8;
        self.create(&lock, length);
        steps(self);
        self.act(&lock, Op::Delete);
    }

    fn browse(&mut self) {
        let command = COMMANDS[self.world.favourite(COMMANDS.len() as u64) as usize];
        self.run(command, |script| {
            script.act(&script.home(".rc"), Op::Stat);
            for settings in (0..3).map(|number| format!("/lib/{}/settings{number}", command.0)) {
                script.size_from(&settings, &[(0.0, 15.0), (1.0, 1.5e3)]);
                script.read(&settings);
            }
            if script.world.chance(0.3) {
                script.act(&script.home("src"), Op::List);
            }
            // Files that lie together are read together.
            let folder = match (script.world.random.u8(..3), script.world.favourite(120)) {
                (0, number) => script.home(&format!("doc/folder{}", number / 3)),
                (_, number) => format!("/lib/folder{number}"),
            };
            for number in 0..script.world.between(3.0, 36.0) as u64 {
                script.look_at(&format!("{folder}/text{number}"));
            }
            if script.world.chance(0.85) {
                let length = script.world.random.u64(20..120);
                script.lock(|script| script.append(&script.home(".history"), length));
            }
        });
    }

    fn look_at(&mut self, path: &str) {
        let size = self.size(path);
        match self.world.random.u8(..100) {
            0..38 => {
                let end = self.world.between(20.0, 8e3) as u64;
                self.study(path, end.min(size - 1))
            }
            38..44 => self.with_open(path, Access::Read, |script| {
                for _ in 0..script.world.random.u8(2..12) {
                    let offset = script.world.random.u64(..size);
                    script.sample(path, offset..offset + 100, size);
                }
            }),
            _ => _ = self.read(path),
        }
    }

    fn edit(&mut self) {
        let (_, source) = self.source();
        self.wake(WINDOWS[1], |script| {
            (0..4).for_each(|number| _ = script.read(&format!("/lib/emacs/mode{number}")));
            let mut size = script.read(&source);
            for _ in 0..script.world.random.u8(1..=2) {
                script.wait(4.0, 90.0);
                size = (size as f64 * script.world.between(0.95, 1.05)) as u64 + 10;
                let (backup, sync) = (script.temporary("backup"), script.world.chance(0.6));
                script.create(&backup, size);
                script.lock(|script| script.rewrite(&source, size, sync));
                script.act(&backup, Op::Delete);
            }
        });
    }

    fn compile(&mut self) {
        let sources: Vec<_> = (0..self.world.random.u8(1..=2)).map(|_| self.source()).collect();
        for (number, source) in &sources {
            self.run(Program("cc", 600, 1_000), |script| script.compile_one(*number, source));
        }
        if self.world.evenly("link") < 0.08 {
            self.run(Program("ld", 120, 2_000), |script| {
                sources.iter().for_each(|(_, source)| _ = script.read(&source.replace(".c", ".o")));
                script.size_or("/lib/libc.a", |_| 550_000);
                script.read_to("/lib/libc.a", 250_000);
                // The linker writes over the old program.
                let number = script.world.favourite(3);
                let program = script.home(&format!("bin/program{number}"));
                let size = script.size_from(&program, &[(0.0, 100e3), (1.0, 400e3)]);
                script.create(&program, size);
            });
        }
    }

    /// The preprocessor's and the compiler's outputs die within seconds; the object lasts.
    fn compile_one(&mut self, number: u64, source: &str) {
        let size = self.read(source);
        let mut includes = fastrand::Rng::with_seed(u64::from(self.user) << 32 | number);
        for _ in 0..includes.u8(5..20) {
            self.read(&format!("/include/header{}.h", favourite(&mut includes, 300)));
        }
        for (stage, size) in [("cpp", size + self.world.between(4e3, 60e3) as u64), ("asm", 2 * size)] {
            let temporary = self.temporary(stage);
            self.create(&temporary, size);
            self.wait(0.02, 3.0);
            self.read_to(&temporary, size);
            self.act(&temporary, Op::Delete);
        }
        self.rewrite(&source.replace(".c", ".o"), size + 200, false);
    }

    /// Sorted runs die at the merge.
    fn sort(&mut self) {
        let size = self.world.size("sort", &[(0.0, 150e3), (1.0, 900e3)]);
        self.run(Program("sort", 40, 800), |script| {
            let (input, runs) = (script.home("data/table"), script.temporary("runs"));
            script.size_or(&input, |_| 1_000_000);
            script.read_to(&input, size);
            script.create(&runs, size);
            script.wait(4.0, 100.0);
            script.read_to(&runs, size);
            script.act(&runs, Op::Delete);
        });
    }

    /// Reads the symbols of a large program, and keeps it open.
    fn debug(&mut self) {
        let program = format!("/kernel/image{}", self.user % 4 + self.world.favourite(2) as u32);
        let size = self.size_from(&program, &[(0.0, 1.6e6), (1.0, 3.2e6)]);
        self.meanwhile(self.user, |script| {
            script.run(Program("gdb", 700, 500), |script| {
                script.with_open(&program, Access::Read, |script| {
                    script.transfer(&program, false, 0..size);
                    script.touch(0..5_000, Access::Write);
                    script.wait(20.0, 600.0);
                    script.touch(0..2_500, Access::Read);
                })
            })
        });
    }

    /// Data sets that are read again and again, and that together compete for the cache.
    fn analyse(&mut self) {
        self.run(Program("awk", 90, 400), |script| {
            for _ in 0..3 {
                let number = script.world.random.u8(..12);
                let data = script.home(&format!("data/set{number}"));
                script.size_from(&data, &[(0.0, 150e3), (1.0, 900e3)]);
                script.read(&data);
            }
        });
    }

    /// A large output that is looked at, and thrown away within the hour or so.
    fn experiment(&mut self) {
        let size = self.world.size("experiment", &[(0.0, 2e6), (1.0, 3.6e6)]);
        self.run(Program("model", 300, 4_000), |script| {
            let output = script.home(&format!("data/output{}", script.pid));
            script.create(&output, size);
            script.meanwhile(script.user, |script| {
                script.wait(5.0, 100.0);
                script.run(MORE, |script| script.read_to(&output, size));
                script.wait(200.0, 8_000.0);
                script.run(REMOVE, |script| script.act(&output, Op::Delete));
            });
        });
    }

    /// Files that outlast the day.
    fn keep_results(&mut self) {
        let size = self.world.size("kept", &[(0.0, 10e3), (1.0, 500e3)]);
        self.run(COPY, |script| script.create(&script.home(&format!("data/kept{}", script.pid)), size));
    }

    /// Mail is appended on the sender's workstation, and read on the recipient's.
    fn mail(&mut self) {
        let recipient = self.world.colleague(self.user);
        let (mailbox, length) = (format!("/spool/mail/user{}", recipient + 1), self.world.between(300.0, 6e3) as u64);
        self.run(MAIL, |script| {
            script.read("/lib/aliases");
            script.lock(|script| script.append(&mailbox, length));
        });
        self.meanwhile(recipient, |script| {
            script.wait(1.0, 40.0);
            script.run(MAIL, |script| {
                script.lock(|script| {
                    if script.read(&mailbox) > 20_000 {
                        script.rewrite(&mailbox, length, true);
                    }
                })
            });
        });
    }

    /// Results that a colleague, or a process migrated to another workstation, picks up at once.
    fn share(&mut self) {
        for _ in 0..self.world.random.u8(1..=3) {
            let size = self.world.size("shared", &[(0.0, 200.0), (0.76, 30e3), (1.0, 400e3)]);
            let reader = self.world.colleague(self.user);
            self.run(COPY, |script| {
                let path = format!("/shared/user{}/result{}", script.user + 1, script.pid);
                script.create(&path, size);
                script.meanwhile(reader, |script| {
                    script.wait(0.5, 60.0);
                    script.run(MORE, |script| script.read_to(&path, size));
                    script.wait(10.0, 3_000.0);
                    script.run(REMOVE, |script| script.act(&path, Op::Delete));
                });
            });
        }
    }

    /// One writes a log while another follows it: concurrent write-sharing.
    fn share_log(&mut self) {
        let (log, follower) = (self.home("job.log"), self.world.colleague(self.user));
        let start = self.size(&log);
        let end = start + self.world.between(1e3, 30e3) as u64;
        self.world.sizes.insert(log.clone(), end);
        self.run(Program("job", 60, 300), |script| {
            script.with_open(&log, Access::Write, |script| {
                let step = (end - start).div_ceil(3);
                for bytes in (start..end).step_by(step as usize).map(|offset| offset..end.min(offset + step)) {
                    script.meanwhile(follower, |script| {
                        script.run(MORE, |script| {
                            script.with_open(&log, Access::Read, |script| {
                                script.wait(1.0, 2.0);
                                script.transfer(&log, false, bytes.clone());
                            })
                        })
                    });
                    script.wait(0.2, 0.5);
                    script.transfer(&log, true, bytes);
                    script.wait(2.0, 10.0);
                }
            })
        });
    }

    /// Records read and rewritten in place, at random.
    fn update_database(&mut self) {
        let database = self.home("index.db");
        let records = self.size_from(&database, &[(0.0, 8e3), (1.0, 200e3)]) / 1024;
        self.run(Program("update", 80, 200), |script| {
            for _ in 0..script.world.random.u8(1..=3) {
                script.with_open(&database, Access::ReadWrite, |script| {
                    for _ in 0..script.world.random.u8(1..8) {
                        let offset = script.world.favourite(records) * 1024;
                        script.act(&database, Op::Read { offset, length: 1024 });
                        script.act(&database, Op::Write { offset, length: 1024 });
                    }
                    if script.world.chance(0.3) {
                        script.act(&database, Op::Fsync);
                    }
                });
                script.wait(0.5, 20.0);
            }
        });
    }
}
