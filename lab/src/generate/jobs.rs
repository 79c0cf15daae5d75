//! This module generates the jobs that run all day without a person: large simulations, and database transactions.

use spritefs_common::units::KIB;

use super::script::{Program, Script};
use crate::trace::{Access, Op};

const DATABASE_PAGE: u64 = 4 * KIB;
const DATABASE_PAGES: u64 = 500;

impl Script {
    /// One run over a large input. Its output is summarised and deleted within minutes.
    pub fn simulate(&mut self) {
        let input = self.home("data/addresses");
        let (input_size, size) = (self.size_or(&input, |_| 20_000_000), self.world.between(6e6, 11e6) as u64);
        self.run(Program("simulate", 400, 8_000), |script| {
            let (scratch, output) = (script.temporary("scratch"), script.home(&format!("data/run{}", script.pid)));
            script.read_to(&input, input_size);
            script.wait(100.0, 280.0);
            script.create(&scratch, size / 16);
            script.act(&scratch, Op::Delete);
            script.create(&output, size);
            script.wait(70.0, 240.0);
            script.read_to(&output, size);
            script.create(&script.home(&format!("data/summary{}", script.pid)), size / 16);
            script.act(&output, Op::Delete);
        });
    }

    /// A transaction syncs five times: its log record, three tables, and its commit record.
    pub fn transact(&mut self) {
        self.wake(Program("database", 500, 2_000), |script| {
            script.wait(4.0, 40.0);
            let log = script.home("database/log");
            script.log(&log, 12 * KIB);
            for table in ["accounts", "tellers", "branches"].map(|name| script.home(&format!("database/{name}"))) {
                script.size_or(&table, |_| DATABASE_PAGES * DATABASE_PAGE);
                script.with_open(&table, Access::ReadWrite, |script| {
                    for _ in 0..script.world.random.u8(1..=2) {
                        let (offset, length) =
                            (script.world.random.u64(..DATABASE_PAGES) * DATABASE_PAGE, DATABASE_PAGE);
                        script.act(&table, Op::Read { offset, length });
                        script.act(&table, Op::Write { offset, length });
                    }
                    script.act(&table, Op::Fsync);
                });
            }
            script.log(&log, 2 * KIB);
        });
    }

    /// The log is a ring.
    fn log(&mut self, log: &str, length: u64) {
        let offset = self.world.sizes.get(log).copied().unwrap_or(0);
        self.world.sizes.insert(log.into(), (offset + length) % (DATABASE_PAGES * DATABASE_PAGE));
        self.with_open(log, Access::Write, |script| {
            script.act(log, Op::Write { offset, length });
            script.act(log, Op::Fsync);
        });
    }
}
