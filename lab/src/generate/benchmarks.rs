//! This module generates the two benchmarks of Nelson's "Virtual Memory vs. The File System": an edit-compile-debug
//! loop, and an interactive program beside a sort. The sizes of programs and of I/O are the paper's, and the order of
//! references is ours.

use spritefs_common::units::{KIB, MIB};

use super::script::{Program, Script, TRANSFER};
use crate::trace::{Access, Op};

pub const ECD_LOOP_SECONDS: u64 = 300;
/// How long the sort takes when it runs alone, as in the paper.
pub const SORT_SECONDS: u64 = 60;

/// The environment is 5 MiB, of which a fifth is in steady use.
const WINDOW_SYSTEM: Program = Program("X", 600, 1_900);
const IDLE_TOOLS: Program = Program("tools", 600, 2_020);
const MODULES: u64 = 32;
const MODULE: u64 = 128 * KIB;
const KERNEL: u64 = MODULES * MODULE;
const DEBUGGER_HEAP: u64 = 8_000;

/// Neither has text, since the paper counts page-ins from swap files alone.
const INTERACTIVE: Program = Program("interactive", 0, 5_836);
const SORT: Program = Program("sort", 0, 800);
const SORTED: u64 = MIB;

impl Script {
    pub fn edit_compile_debug(&mut self) {
        let end = self.now + ECD_LOOP_SECONDS as f64;
        let (source, kernel) = (self.home("vm/vm.c"), self.home("kernel"));
        let modules: Vec<_> = (0..MODULES).map(|number| self.home(&format!("objects/module{number}.o"))).collect();
        modules.iter().for_each(|module| _ = self.size_or(module, |_| MODULE));
        self.wake(IDLE_TOOLS, |_| {});

        self.run(Program("mx", 360, 200), |script| {
            let size = script.size_or(&source, |_| 35 * KIB);
            script.read_to(&source, size);
            script.compute(20.0, 0..200);
            script.rewrite(&source, size, false);
        });
        self.run(Program("cc", 500, 524), |script| {
            script.read_to(&source, 35 * KIB);
            for header in (0..20).map(|number| format!("/include/vm{number}.h")) {
                let size = script.size_or(&header, |_| 12 * KIB);
                script.read_to(&header, size);
            }
            let assembly = script.temporary("asm");
            script.create(&assembly, 200 * KIB);
            script.compute(25.0, 0..524);
            script.read_to(&assembly, 200 * KIB);
            script.act(&assembly, Op::Delete);
            script.rewrite(&modules[0], MODULE, false);
        });
        self.run(Program("ld", 128, 384), |script| {
            for (module, number) in modules.iter().zip(0..) {
                script.read_to(module, MODULE);
                script.compute(1.0, 384 + 80 * number..384 + 80 * (number + 1));
            }
            script.compute(10.0, 0..2_944);
            script.rewrite(&kernel, KERNEL, false);
        });
        self.run(Program("gdb", 704, 320), |script| {
            script.with_open(&kernel, Access::Read, |script| {
                for step in 0..MODULES {
                    script.transfer(&kernel, false, step * MODULE..(step + 1) * MODULE);
                    // New symbols refer to old ones.
                    let start = script.world.random.u64(..=160 + 120 * step);
                    script.touch(start..start + 160 + 120 * step, Access::Read);
                    script.compute(1.5, 320 + 240 * step..320 + 240 * (step + 1));
                }
            });
            // Each command looks up symbols in a part of the table.
            for _ in 0..10 {
                let start = script.world.random.u64(..DEBUGGER_HEAP * 3 / 4);
                script.touch(start..start + DEBUGGER_HEAP / 4, Access::Read);
                script.compute(5.0, 0..320);
            }
        });
        self.now = self.now.max(end);
    }

    /// Works on `memory` for a while, with output to a window.
    fn compute(&mut self, seconds: f64, memory: std::ops::Range<u64>) {
        let steps = (seconds / 5.0).ceil();
        for _ in 0..steps as u64 {
            self.touch(memory.clone(), Access::Write);
            self.wake(WINDOW_SYSTEM, |script| script.touch(0..424, Access::Write));
            self.wait(0.9 * seconds / steps, 1.1 * seconds / steps);
        }
    }

    /// Touches all its memory, dirtying half, and sleeps.
    pub fn interact(&mut self, sleep: f64) {
        self.wake(INTERACTIVE, |script| {
            script.touch(0..INTERACTIVE.2 / 2, Access::Write);
            script.touch(INTERACTIVE.2 / 2..INTERACTIVE.2, Access::Read);
        });
        self.now += sleep;
    }

    /// An external merge sort: into eight runs, those into two, and those into the result.
    pub fn merge_sort(&mut self) {
        let input = self.home("unsorted");
        self.size_or(&input, |_| SORTED);
        self.wait(1.0, 1.1);
        self.run(SORT, |script| {
            let mut inputs = vec![input];
            for (pass, count) in [8, 2, 1].into_iter().enumerate() {
                let outputs: Vec<_> = (0..count).map(|run| script.temporary(&format!("run{pass}-{run}-"))).collect();
                script.merge_pass(&inputs, &outputs);
                inputs.iter().filter(|_| pass > 0).for_each(|run| script.act(run, Op::Delete));
                inputs = outputs;
            }
            script.act(&inputs[0], Op::Rename { to: script.home("sorted") });
        });
    }

    fn merge_pass(&mut self, inputs: &[String], outputs: &[String]) {
        inputs.iter().for_each(|path| self.act(path, Op::Open(Access::Read)));
        let steps = SORTED / TRANSFER;
        let (input_count, each) = (inputs.len() as u64, steps / outputs.len() as u64);
        for (output, first) in outputs.iter().zip((0..).step_by(each as usize)) {
            self.with_open(output, Access::Write, |script| {
                for step in first..first + each {
                    let done = script.now + (SORT_SECONDS - 1) as f64 / (3 * steps) as f64;
                    let (input, offset) = (&inputs[(step % input_count) as usize], step / input_count * TRANSFER);
                    script.act(input, Op::Read { offset, length: TRANSFER });
                    script.touch(0..SORT.2, Access::Write);
                    script.now += 0.25;
                    script.act(output, Op::Write { offset: (step - first) * TRANSFER, length: TRANSFER });
                    script.now = done;
                }
            });
        }
        inputs.iter().for_each(|path| self.act(path, Op::Close));
    }
}
