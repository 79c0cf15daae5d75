//! This module recognises Linux's named constants, such as `O_DIRECTORY`, however strace prints them: by name, as
//! numbers (`-X raw`), or as both (`-X verbose`).
//!
//! The numbers are the same on x86, Arm, RISC-V, POWER and s390.

#[derive(Clone, Copy)]
pub struct Flag {
    name: &'static str,
    mask: u64,
    value: u64,
}

const fn bit(name: &'static str, value: u64) -> Flag {
    Flag { name, mask: value, value }
}

const fn one_of(name: &'static str, mask: u64, value: u64) -> Flag {
    Flag { name, mask, value }
}

const fn exactly(name: &'static str, value: u64) -> Flag {
    one_of(name, u64::MAX, value)
}

/// For one whose number depends on the processor. No number has it.
const fn only_by_name(name: &'static str) -> Flag {
    one_of(name, 0, 1)
}

pub const O_WRONLY: Flag = one_of("O_WRONLY", 3, 1);
pub const O_RDWR: Flag = one_of("O_RDWR", 3, 2);
pub const O_CREAT: Flag = bit("O_CREAT", 0o100);
pub const O_EXCL: Flag = bit("O_EXCL", 0o200);
pub const O_TRUNC: Flag = bit("O_TRUNC", 0o1000);
pub const O_APPEND: Flag = bit("O_APPEND", 0o2000);
pub const O_DSYNC: Flag = bit("O_DSYNC", 0o10000);
pub const O_SYNC: Flag = bit("O_SYNC", 0o4010000);
pub const O_CLOEXEC: Flag = bit("O_CLOEXEC", 0o2000000);
pub const O_PATH: Flag = bit("O_PATH", 0o10000000);
pub const O_TMPFILE: Flag = bit("O_TMPFILE", 0o20000000);
/// Without it, a directory is still known by how it is used.
pub const O_DIRECTORY: Flag = only_by_name("O_DIRECTORY");

pub const RWF_DSYNC: Flag = bit("RWF_DSYNC", 2);
pub const RWF_SYNC: Flag = bit("RWF_SYNC", 4);
pub const RWF_APPEND: Flag = bit("RWF_APPEND", 0x10);
pub const RWF_NOAPPEND: Flag = bit("RWF_NOAPPEND", 0x20);

const S_IFMT: u64 = 0o170000;
pub const S_IFREG: Flag = one_of("S_IFREG", S_IFMT, 0o100000);
pub const S_IFDIR: Flag = one_of("S_IFDIR", S_IFMT, 0o040000);
pub const SPECIAL_FILES: [Flag; 4] = [
    one_of("S_IFIFO", S_IFMT, 0o010000),
    one_of("S_IFCHR", S_IFMT, 0o020000),
    one_of("S_IFBLK", S_IFMT, 0o060000),
    one_of("S_IFSOCK", S_IFMT, 0o140000),
];

pub const AT_REMOVEDIR: Flag = bit("AT_REMOVEDIR", 0x200);
pub const RENAME_EXCHANGE: Flag = bit("RENAME_EXCHANGE", 2);
pub const SEEK_END: Flag = exactly("SEEK_END", 2);
pub const CLOSE_RANGE_CLOEXEC: Flag = bit("CLOSE_RANGE_CLOEXEC", 4);
pub const FALLOC_FL_ALLOCATE_RANGE: Flag = exactly("FALLOC_FL_ALLOCATE_RANGE", 0);

pub const F_DUPFD: Flag = exactly("F_DUPFD", 0);
pub const F_SETFD: Flag = exactly("F_SETFD", 2);
pub const F_SETFL: Flag = exactly("F_SETFL", 4);
pub const F_DUPFD_CLOEXEC: Flag = exactly("F_DUPFD_CLOEXEC", 1030);
pub const FD_CLOEXEC: Flag = bit("FD_CLOEXEC", 1);
pub const FIONCLEX: Flag = exactly("FIONCLEX", 0x5450);
pub const FIOCLEX: Flag = exactly("FIOCLEX", 0x5451);

pub const CLONE_FS: Flag = bit("CLONE_FS", 0x200);
pub const CLONE_FILES: Flag = bit("CLONE_FILES", 0x400);
pub const CLONE_THREAD: Flag = bit("CLONE_THREAD", 0x10000);

pub const AIO_READS: [Flag; 2] = [exactly("IOCB_CMD_PREAD", 0), exactly("IOCB_CMD_PREADV", 7)];
pub const AIO_WRITES: [Flag; 2] = [exactly("IOCB_CMD_PWRITE", 1), exactly("IOCB_CMD_PWRITEV", 8)];
pub const AIO_SYNCS: [Flag; 2] = [exactly("IOCB_CMD_FSYNC", 2), exactly("IOCB_CMD_FDSYNC", 3)];

impl Flag {
    /// `text` is one argument, or one member of a structure.
    pub fn is_in(self, text: &str) -> bool {
        let mut words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
        // Old versions print O_TMPFILE under the kernel's own name, `__O_TMPFILE`.
        words.any(|word| word.trim_start_matches('_') == self.name)
            || number(text).is_some_and(|number| number & self.mask == self.value)
    }
}

pub fn any_in(flags: &[Flag], text: &str) -> bool {
    flags.iter().any(|flag| flag.is_in(text))
}

/// As C writes it. What follows a bar is a signal's number, or bits that have no name.
fn number(text: &str) -> Option<u64> {
    let text = text.split('|').next().filter(|_| !text.contains("/*"))?.trim();
    match text.strip_prefix("0x") {
        Some(hex) => u64::from_str_radix(hex, 16).ok(),
        None => u64::from_str_radix(text, if text.starts_with('0') { 8 } else { 10 }).ok(),
    }
}

/// Whether a directory argument means the working directory.
pub fn is_at_fdcwd(argument: &str) -> bool {
    ["AT_FDCWD", "-100"].iter().any(|start| argument.starts_with(start))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_style_means_the_same() {
        for text in ["O_WRONLY|O_APPEND", "0x401", "0x401 /* O_WRONLY|O_APPEND */"] {
            let found = [O_WRONLY, O_APPEND, O_RDWR, O_CREAT, O_DIRECTORY].map(|flag| flag.is_in(text));
            assert_eq!(found, [true, true, false, false, false], "{text}");
        }
        assert_eq!(["S_IFDIR|0755", "040755", "0140755"].map(|mode| S_IFDIR.is_in(mode)), [true, true, false]);
    }
}
