//! strace, dbench and fio.

use spritefs_lab::trace::{Op, ReadOptions, Trace};

use super::{dropped, rows, transfers};
use crate::support::parse;

pub const STRACE: &str = r#"10 1700000000.000000 openat(AT_FDCWD</w>, "log", O_WRONLY|O_CREAT|O_TRUNC, 0666) = 3</w/log>
10 1700000000.000001 write(3</w/log>, "a) = 7"..., 100) = 60
10 1700000000.000002 dup2(3</w/log>, 1</dev/pts/0<char 136:0>>) = 1</w/log>
10 1700000000.000003 openat(AT_FDCWD</w>, "in", O_RDONLY|O_CLOEXEC) = 4</w/in>
10 1700000000.000004 vfork( <unfinished ...>
11 1700000000.000005 execve("/bin/cp", ["cp"], 0x7ffd /* 3 vars */ <unfinished ...>
10 1700000000.000006 <... vfork resumed>) = 11
11 1700000000.000007 <... execve resumed>) = 0
11 1700000000.000008 write(1</w/log>, "x", 5 <unfinished ...>
10 1700000000.000009 read(4</w/in>, 0x7ffd, 50) = ? ERESTARTSYS (To be restarted if SA_RESTART is set)
11 1700000000.000010 <... write resumed>) = 5
10 1700000000.000011 --- SIGCHLD {si_signo=SIGCHLD} ---
11 1700000000.000012 +++ exited with 0 +++
10 1700000000.000013 copy_file_range(4</w/in>, NULL, 3</w/log>, NULL, 9223372035781033984, 0) = 30
10 1700000000.000014 write(5<pipe:[99]>, "x", 1) = 1
10 1700000000.000015 access("gone", R_OK) = -1 ENOENT (No such file or directory)
10 1700000000.000016 rename("log", "caf\303\251") = 0
10 1700000000.000017 pwrite64(3</w/caf\303\251>, "x", 1, 2) = 1 <0.000020>
10 1700000000.000018 fsync(3</w/caf\303\251> <unfinished ...>
"#;

pub const DBENCH: &str = r#"NTCreateX "\clients\client1" 0x1 0x2 1 NT_STATUS_OK
NTCreateX "\clients\client1\a b" 0x40 0x1 2 NT_STATUS_OBJECT_NAME_NOT_FOUND
NTCreateX "\clients\client1\a b" 0x40 0x5 2 NT_STATUS_OK
WriteX 2 10 100 90 NT_STATUS_OK
LockX 2 0 1 NT_STATUS_OK
Flush 2 NT_STATUS_OK
Close 2 NT_STATUS_OK
NTCreateX "\clients\client1\a b" 0x40 0x1 3 NT_STATUS_OK
ReadX 3 0 4096 100 NT_STATUS_OK
Close 3 NT_STATUS_OK
FIND_FIRST "\clients\client1\*" 260 1366 3 NT_STATUS_OK
Rename "\clients\client1\a b" "\clients\client1\c" NT_STATUS_OK
Deltree "\clients\client1" NT_STATUS_OK
"#;

pub const FIO: &str = "fio version 3 iolog
5 /d/my file add
9 /d/my file open
9 /d/my file read 8192 4096
20 /d/my file write 0 512
2000000 /d/my file datasync 0 0
2000001 /d/my file trim 0 512
2000002 /d/my file close
";

fn milliseconds(trace: &Trace) -> Vec<u128> {
    let times: Vec<_> = trace
        .events()
        .map(Result::unwrap)
        .filter(|event| event.action.op == Op::Stat)
        .map(|event| event.slot.time)
        .collect();
    times.iter().map(|time| time.since(times[0]).as_millis()).collect()
}

#[test]
fn strace_follows_descriptors_across_dup_fork_and_rename() {
    let trace = parse(STRACE).unwrap();
    let expected = [
        "open /w/log w",
        "truncate /w/log 0",
        "write /w/log 0+60",
        "exists /w/in 30",
        "open /w/in r",
        "exec /bin/cp",
        "write /w/log 60+5",
        "read /w/in 0+30",
        "write /w/log 65+30",
        "stat /w/gone",
        "rename /w/log /w/café",
        "write /w/log 2+1",
        "close /w/log",
        "close /w/in",
    ];
    assert_eq!(rows(&trace), expected);
    let import = &trace.imports[0];
    assert_eq!((import.used, import.skipped.values().sum::<u64>(), import.skipped.len()), (15, 4, 4));
}

#[test]
fn strace_gives_each_early_child_its_own_parent() {
    let text = r#"1 open("/one", O_WRONLY|O_CREAT, 0600) = 3
2 open("/two", O_WRONLY|O_CREAT, 0600) = 3
1 clone(child_stack=NULL, flags=SIGCHLD <unfinished ...>
2 clone(child_stack=0x1, flags=CLONE_VM|CLONE_FILES|CLONE_THREAD <unfinished ...>
4 write(3, "x", 4) = 4
3 write(3, "x", 3) = 3
4 open("/thread", O_WRONLY|O_CREAT|O_CLOEXEC, 0600) = 5
1 <... clone resumed>) = 3
2 <... clone resumed>) = 4
2 write(5, "x", 2) = 2
4 execve("/bin/x", [], 0x1 <pid changed to 2 ...>
2 +++ superseded by execve in pid 4 +++
2 <... execve resumed>) = 0
2 write(5, "x", 9) = 9
2 write(3, "x", 1) = 1
"#;
    assert_eq!(
        transfers(&parse(text).unwrap()),
        ["write /two 0+4", "write /one 0+3", "write /thread 0+2", "write /two 4+1"]
    );
}

#[test]
fn strace_on_a_terminal_names_its_first_process_late() {
    let text = r#"open("f", O_WRONLY|O_APPEND) = 3
fstat(3, {st_mode=S_IFREG|0644, st_size=500, ...}) = 0
clone(child_stack=NULL, flags=SIGCHLDstrace: Process 21 attached
, child_tidptr=0x7f) = 21
[pid    20] write(3, "x", 1) = 1
[pid    21] write(3, "x", 2) = 2
[pid    21] +++ exited with 0 +++
write(3, "x", 3) = 3
"#;
    let trace = parse(text).unwrap();
    assert_eq!(transfers(&trace), ["write /cwd/f 500+1", "write /cwd/f 501+2", "write /cwd/f 503+3"]);
    assert!(trace.imports[0].summary().contains("1 ms apart"));
}

#[test]
fn strace_times_of_every_kind() {
    let times = |stamps: [&str; 3]| {
        milliseconds(&parse(stamps.map(|stamp| format!("{stamp} access(\"/f\", F_OK) = 0\n")).concat()).unwrap())
    };
    assert_eq!(times(["23:59:59.500000", "00:00:00.000000", "00:00:02.000000"]), [0, 500, 2500]);
    assert_eq!(times(["  0.000000", "  0.250000", "  0.250000"]), [0, 250, 500]);
    assert_eq!(times(["", "", ""]), [0, 1, 2]);
}

#[test]
fn strace_families_are_one_client_and_other_files_are_several() {
    let folder = tempfile::tempdir().unwrap();
    let read = |files: [(&str, &str); 2], root: Option<&str>| {
        files.iter().for_each(|(name, text)| std::fs::write(folder.path().join(name), text).unwrap());
        let options = ReadOptions { root: root.map(String::from), ..ReadOptions::default() };
        Trace::read(&files.map(|(name, _)| folder.path().join(name)), &options).unwrap()
    };
    let parent = "00:00:01 creat(\"/w/f\", 0600) = 3\n00:00:02 fork() = 7\n00:00:04 write(3, \"x\", 4) = 4\n";
    let family = read([("out.7", "00:00:03 write(3, \"x\", 3) = 3\n"), ("out.9", parent)], None);
    assert_eq!(
        (family.clients.len(), transfers(&family)),
        (1, ["write /w/f 0+3", "write /w/f 3+4"].map(String::from).into())
    );

    let other =
        "00:00:03 creat(\"/w/g\", 0600) = 3\n00:00:03 write(3, \"x\", 1) = 1\n00:00:03 creat(\"/wide\", 0600) = 3\n";
    let two = read([("host.1", parent), ("host.2", other)], Some("/w"));
    assert_eq!(
        (two.clients.len(), transfers(&two)),
        (2, ["write /w/g 0+1", "write /w/f 0+4"].map(String::from).into())
    );
    assert_eq!(two.imports[1].skipped["outside --root"], 1);
}

#[test]
fn dbench_opens_for_what_is_done() {
    let rows = rows(&parse(DBENCH).unwrap()).join("; ").replace("/clients/client1", "~");
    let expected = "mkdir ~; stat ~/a b; open ~/a b rw; truncate ~/a b 0; write ~/a b 10+90; fsync ~/a b; close ~/a b; \
                    open ~/a b r; read ~/a b 0+100; close ~/a b; list ~; rename ~/a b ~/c; stat ~; delete ~/c; rmdir ~";
    assert_eq!(rows, expected);
}

#[test]
fn fio_lays_out_what_it_reads_first() {
    let expected = "exists ~ 12288; open ~ rw; read ~ 8192+4096; write ~ 0+512; fsync ~; close ~";
    assert_eq!(rows(&parse(FIO).unwrap()).join("; ").replace("/d/my file", "~"), expected);

    let waiting = parse("fio version 2 iolog\n/f read 0 10\n/f wait 3000000 0\n/f read 10 10\n").unwrap();
    assert_eq!(rows(&waiting), ["exists /f 20", "open /f r", "read /f 0+10", "read /f 10+10", "close /f"]);
    assert_eq!(waiting.events().last().unwrap().unwrap().slot.time.0, 3_003_000_000);
}

#[test]
fn strace_children_share_the_offset_of_an_inherited_stream() {
    let text = "1 fork() = 2\n2 write(1</w/log>, \"x\", 5) = 5\n2 +++ exited with 0 +++\n1 fork() = 3\n3 write(2</w/log>, \"x\", 7) = 7\n";
    assert_eq!(transfers(&parse(text).unwrap()), ["write /w/log 0+5", "write /w/log 5+7"]);
}

#[test]
fn strace_renames_across_the_root_are_copies_and_removals() {
    let text = r#"creat("/w/f", 0600) = 3
creat("/tmp/stage", 0600) = 4
write(4, "x", 500) = 500
rename("/tmp/stage", "/w/f") = 0
open("/w/f", O_RDONLY) = 5
read(5, "x", 4096) = 500
mkdir("/w/o", 0700) = 0
creat("/w/o/g", 0600) = 6
rename("/w/o", "/tmp/moved") = 0
creat("/w/o", 0600) = 7
"#;
    let within =
        |root: &str| Trace::parse("t", text, &ReadOptions { root: Some(root.into()), ..ReadOptions::default() });
    let rows = rows(&within("/w").unwrap()).join("; ");
    assert!(rows.contains("delete /w/f; write /w/f 0+500; open /w/f r; read /w/f 0+500"), "{rows}");
    assert!(rows.contains("delete /w/o/g; rmdir /w/o; open /w/o w"), "{rows}");
    let trace = within("/w").unwrap();
    assert_eq!((trace.moved.written, dropped(&trace)), (500, vec![]));
    assert!(within("/elsewhere").err().unwrap().to_string().contains("no events"));
}

#[test]
fn strace_forgets_a_symbolic_link_with_its_name_and_ignores_named_pipes() {
    let text = r#"stat("/w/cur", {st_mode=S_IFDIR|0755, st_size=4096, ...}) = 0
open("/w/cur/f", O_RDONLY) = 3</w/v1/f>
unlink("/w/cur/f") = 0
unlink("/w/cur") = 0
mkdir("/w/cur", 0700) = 0
creat("/w/cur/f", 0600) = 4</w/cur/f>
unlink("/w/cur/f") = 0
mknod("/w/pipe", S_IFIFO|0666) = 0
open("/w/pipe", O_WRONLY) = 5</w/pipe>
write(5</w/pipe>, "x", 9) = 9
"#;
    let rows = rows(&parse(text).unwrap()).join("; ");
    assert!(rows.contains("delete /w/v1/f; rmdir /w/cur; mkdir /w/cur") && rows.contains("delete /w/cur/f"), "{rows}");
    assert!(!rows.contains("pipe"), "{rows}");
}

#[test]
fn strace_reads_names_of_arguments_numbers_for_flags_and_colours() {
    let plain = r#"openat(AT_FDCWD</w>, "f", O_WRONLY|O_CREAT|O_TRUNC, 0644) = 3</w/f>
write(3</w/f>, "a"..., 1000) = 1000
close(3</w/f>) = 0
openat(AT_FDCWD</w>, "f", O_WRONLY|O_APPEND) = 3</w/f>
write(3</w/f>, "b"..., 500) = 500
"#;
    let changed =
        |pairs: &[(&str, &str)]| pairs.iter().fold(plain.to_owned(), |text, (old, new)| text.replace(old, new));
    let (creating, appending) = ("O_WRONLY|O_CREAT|O_TRUNC", "O_WRONLY|O_APPEND");
    let expected = "open ~ w; truncate ~ 0; write ~ 0+1000; close ~; open ~ w; write ~ 1000+500; close ~";
    for text in [
        changed(&[
            ("(AT", "(dirfd=AT"),
            ("(3", "(fd=3"),
            ("\"f", "pathname=\"f"),
            (" O_", " flags=O_"),
            ("..., ", "..., count="),
        ]),
        changed(&[("AT_FDCWD", "-100"), (creating, "0x241"), (appending, "0x401")]),
        changed(&[
            ("AT_FDCWD", "-100 /* AT_FDCWD */"),
            (creating, "0x241 /* O_WRONLY|O_CREAT|O_TRUNC */"),
            (appending, "0x401 /* O_WRONLY|O_APPEND */"),
        ]),
        changed(&[("write", "\x1b[33mwrite\x1b[0m"), ("openat", "\x1b[33mopenat\x1b[0m"), ("3<", "\x1b[32m3\x1b[0m<")]),
    ] {
        assert_eq!(rows(&parse(&*text).unwrap()).join("; ").replace("/w/f", "~"), expected, "{text}");
    }
}

#[test]
fn strace_acts_on_the_flags_of_a_write_and_on_a_nameless_file_that_is_linked_in() {
    let text = r#"open("/w", O_RDWR|O_TMPFILE, 0600) = 3
write(3, "x", 10) = 10
pwritev2(3, [{iov_base="x", iov_len=5}], 1, 0, RWF_APPEND|RWF_DSYNC) = 5
fcntl(3, F_SETFL, O_APPEND) = 0
pwritev2(3, [{iov_base="x", iov_len=1}], 1, 2, RWF_NOAPPEND) = 1
write(3, "x", 99) = 99 (INJECTED)
linkat(3, "", AT_FDCWD, "/w/a", AT_EMPTY_PATH) = 0
linkat(AT_FDCWD, "/proc/self/fd/3", AT_FDCWD, "/w/b", AT_SYMLINK_FOLLOW) = 0
close(3) = 0
open("/w", O_WRONLY|O_TMPFILE, 0600) = 3
write(3, "x", 7) = 7
"#;
    let expected = "open 1 rwx; write 1 0+10; write 1 10+5; fsync 1; write 1 2+1; rename 1 /w/a; link /w/a /w/b; close 1; \
                    open 2 wx; delete 2; write 2 0+7; close 2";
    assert_eq!(rows(&parse(text).unwrap()).join("; ").replace("/w/#0-", ""), expected);
}

pub const ASYNCHRONOUS: &str = r#"open("/in", O_RDONLY) = 3
creat("/out", 0600) = 4
io_submit(0x7f00, 5, [{aio_data=0, aio_lio_opcode=IOCB_CMD_PREAD, aio_fildes=3, aio_buf=0x4a00, aio_nbytes=4096, aio_offset=4096}, {aio_data=0, aio_lio_opcode=IOCB_CMD_PREAD, aio_fildes=3, aio_buf=0x4a00, aio_nbytes=4096, aio_offset=0}, {aio_data=0, aio_lio_opcode=IOCB_CMD_PWRITE, aio_fildes=4, aio_buf=", aio_offset=9}"..., aio_nbytes=4096, aio_offset=0}, {aio_data=0x7, aio_lio_opcode=IOCB_CMD_PWRITE, aio_fildes=4, aio_buf="x", aio_nbytes=1, aio_offset=7}, {aio_data=0, aio_lio_opcode=IOCB_CMD_PWRITE, aio_fildes=4, aio_buf="x", aio_nbytes=2, aio_offset=7}]) = 4
close(3) = 0
io_getevents(0x7f00, 1, 9, [{data=0, obj=0x30, res=4096, res2=0}, {data=0x7, obj=0x40, res=-22, res2=0}], NULL) = 2
io_getevents(0x7f00, 1, 9, [{data=0, obj=0x10, res=100, res2=0}, {data=0, obj=0x20, res=4096, res2=0}], NULL) = 2
io_submit(0x7f00, 1, [{aio_data=0, aio_lio_opcode=IOCB_CMD_PWRITEV, aio_fildes=4, aio_buf=[{iov_base="a", iov_len=1}, {iov_base="bc", iov_len=2}], aio_offset=50}]) = 1
"#;

#[test]
fn strace_gives_asynchronous_requests_their_results() {
    let trace = parse(ASYNCHRONOUS).unwrap();
    assert_eq!(transfers(&trace), ["read /in 4096+100", "read /in 0+4096", "write /out 0+4096", "write /out 50+3"]);
    assert!(trace.imports[0].summary().contains("1 requests of io_submit show no result"));
}

#[test]
fn strace_reports_what_it_cannot_see() {
    let text = r#"open("/f", O_RDONLY) = 3
pipe([4, 5]) = 0
write(5, "x", 9) = 9
write(1, "x", 7) = 7
read(6</gone>(deleted), "x", 5) = 5
io_uring_enter(8, 1, 0, 0, NULL, 8) = 1
fork() = 12
"#;
    let trace = parse(text).unwrap();
    assert!(matches!(dropped(&trace)[..], [(why, 5, 7)] if why.contains("record with -y")));
    assert!(
        matches!(&trace.imports[0].warnings[..], [one, other] if one.contains("io_uring") && other.contains("with -f"))
    );
}

#[test]
fn sync_file_range_is_no_fsync() {
    let fio = "fio version 3 iolog\n1 /f write 0 10\n2 /f sync_file_range 0 10\n";
    let strace = "pwrite64(3</f>, \"x\", 10, 0) = 10\nsync_file_range(3</f>, 0, 10, SYNC_FILE_RANGE_WRITE) = 0\n";
    for text in [fio, strace] {
        assert_eq!(rows(&parse(text).unwrap())[1..], ["write /f 0+10", "close /f"]);
    }
}
