//! What programs expect of one file system, and pjdfstest does not look at. The second mount shows that it was stored.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::process::{Command, Stdio};
use std::time::{Duration, UNIX_EPOCH};

use rustix::fs::*;
use rustix::io::Errno;

use crate::rig::{errno, is_root, names};
use crate::support::noise;
use crate::{need, rig};

#[test]
fn kinds_names_and_times_are_kept() {
    need!(is_root(), "root");
    let mut rig = rig!("");
    let a = rig.mount("a", "");
    a.run("mkdir d; cd d; mkfifo pipe; mknod char c 1 3; mknod block b 259 70000; ln -s nowhere link; cp /bin/echo program; ln program twin
        chown 12:34 pipe; chmod 4711 program; mkdir shared; chgrp 56 shared; chmod g+s shared; mkdir shared/below");
    let (odd, time) = (OsStr::from_bytes(b"caf\xe9\n\xff"), UNIX_EPOCH - Duration::new(86_400, 123_456_789));
    File::create(a.at(odd)).and_then(|file| file.set_modified(time)).unwrap();
    a.stop();
    rig.restart_server();
    let b = rig.mount("b", "");
    assert_eq!(
        b.run("cd d; stat -c '%n %A %u:%g %h %t,%T' block char link pipe shared/below twin; ./twin runs"),
        "block brw-r--r-- 0:0 1 103,11170\nchar crw-r--r-- 0:0 1 1,3\nlink lrwxrwxrwx 0:0 1 0,0\npipe prw-r--r-- 12:34 1 0,0\n\
         shared/below drwxr-sr-x 0:56 2 0,0\ntwin -rws--x--x 0:0 2 0,0\nruns"
    );
    assert_eq!(fs::metadata(b.at(odd)).unwrap().modified().unwrap(), time);
    assert_eq!(errno(fs::write(b.at("n".repeat(256)), "")), Some(libc::ENAMETOOLONG));
}

#[test]
fn a_write_by_another_user_clears_privileges_and_modes_are_enforced() {
    need!(is_root(), "root");
    let rig = rig!("");
    let (a, b) = rig.pair();
    a.run("for name in append truncate hole; do echo x > $name; chmod 6777 $name; done; echo x > secret");
    let nobody = |script: &str| b.run(&format!("setpriv --reuid 65534 --regid 65534 --clear-groups sh -c '{script}'"));
    assert_eq!(nobody("cat secret; echo y >> append; : > truncate; stat -c %a append truncate"), "x\n777\n777");
    assert_eq!(nobody("fallocate -p -l 1 hole; stat -c %a hole"), "777");
    let later = "exec 3>> later; chmod 4777 ../a/later; echo y >&3; stat -c %a ../a/later";
    assert_eq!(nobody(later), "777");
    a.run("chmod 600 secret");
    assert_eq!((nobody("cat secret || echo denied"), a.run("stat -c %a append")), ("denied".into(), "777".into()));
}

#[test]
fn no_open_empties_a_running_program() {
    let rig = rig!("");
    let a = rig.mount("a", "");
    a.run("cp /bin/cat program");
    let mut running = Command::new(a.at("program")).stdin(Stdio::piped()).spawn().unwrap();
    for access in [OFlags::RDONLY, OFlags::WRONLY, OFlags::RDWR] {
        assert_eq!(open(a.at("program"), access | OFlags::TRUNC, Mode::empty()).err(), Some(Errno::TXTBSY));
    }
    assert!(running.wait().unwrap().success() && a.get("program") == fs::read("/bin/cat").unwrap());
    open(a.at("program"), OFlags::RDONLY | OFlags::TRUNC, Mode::empty()).unwrap();
    assert_eq!(a.get("program"), b"");
}

#[test]
fn extended_attributes_are_shared_and_bounded() {
    let rig = rig!("");
    let (a, b) = rig.pair();
    a.put("f", "");
    let (set, mut room) = (|name, value: &[u8], flags| setxattr(a.at("f"), name, value, flags), [0; 64]);
    let get = |name| {
        let mut value = [0; 8];
        getxattr(b.at("f"), name, &mut value).map(|length| value[..length].to_vec())
    };
    assert_eq!((get("user.k"), set("user.k", b"", XattrFlags::REPLACE)), (Err(Errno::NODATA), Err(Errno::NODATA)));
    assert_eq!((set("user.k", b"one", XattrFlags::CREATE), get("user.k")), (Ok(()), Ok(b"one".to_vec())));
    assert_eq!(set("user.k", b"two", XattrFlags::CREATE), Err(Errno::EXIST));
    assert_eq!((set("user.k", b"too long for it", XattrFlags::empty()), get("user.k")), (Ok(()), Err(Errno::RANGE)));
    assert_eq!(set("user.big", &[0; 4096], XattrFlags::empty()), Err(Errno::NOSPC));
    assert_eq!(set("system.other", b"", XattrFlags::empty()), Err(Errno::OPNOTSUPP));
    let length = listxattr(b.at("f"), &mut room).unwrap();
    assert_eq!(&room[..length], b"user.k\0");
    assert_eq!([(); 2].map(|()| removexattr(a.at("f"), "user.k")), [Ok(()), Err(Errno::NODATA)]);
    assert_eq!(get("user.k"), Err(Errno::NODATA));
}

#[test]
fn renames_can_refuse_or_exchange() {
    let rig = rig!("");
    let (a, b) = rig.pair();
    a.run("mkdir -p d/inner; echo file > f; echo other > g; echo deep > d/inner/x");
    let rename = |from, to, flags| renameat_with(CWD, a.at(from), CWD, a.at(to), flags);
    assert_eq!(b.run("cat f d/inner/x"), "file\ndeep");
    assert_eq!(
        [rename("f", "g", RenameFlags::NOREPLACE), rename("g", "h", RenameFlags::NOREPLACE)],
        [Err(Errno::EXIST), Ok(())]
    );
    assert_eq!(
        [rename("f", "none", RenameFlags::EXCHANGE), rename("f", "d/inner", RenameFlags::EXCHANGE)],
        [Err(Errno::NOENT), Ok(())]
    );
    for mount in [&a, &b] {
        assert_eq!(mount.run("cat d/inner f/x h; stat -c %h . d"), "file\ndeep\nother\n4\n2");
    }
}

#[test]
fn holes_read_as_zeros_and_take_no_space() {
    let rig = rig!("");
    let (a, b) = rig.pair();
    let (file, mut model) = (a.open("f"), noise(1, 3 << 20));
    file.write_all_at(&model, 0).unwrap();
    assert!(b.get("f") == model);
    fallocate(&file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, 1000, 2 << 20).unwrap();
    fallocate(&file, FallocateFlags::ZERO_RANGE, (3 << 20) - 5, 10).unwrap();
    fallocate(&file, FallocateFlags::empty(), 0, 4 << 20)
        .and_then(|()| fallocate(&file, FallocateFlags::KEEP_SIZE, 0, 5 << 20))
        .unwrap();
    model[1000..1000 + (2 << 20)].fill(0);
    model.truncate((3 << 20) - 5);
    model.resize(4 << 20, 0);
    assert!(a.get("f") == model && b.get("f") == model);

    a.open("sparse").write_all_at(b"end", 1 << 40).unwrap();
    a.flush();
    let (c, blocks) = (rig.mount("c", ""), |name| fs::metadata(rig.path("c").join(name)).unwrap().blocks());
    assert!(blocks("sparse") < 16 && blocks("f") < 2100 && c.run("tail -c 3 sparse") == "end");
    let space = statvfs(&c.directory).unwrap();
    assert!(
        (1 << 20..2 << 20).contains(&((space.f_blocks - space.f_bavail) * space.f_frsize)) && space.f_namemax == 255
    );
}

#[test]
fn what_is_unsupported_fails_at_once() {
    let rig = rig!("");
    let a = rig.mount("a", "");
    let file = a.open("f");
    file.set_len(1 << 20).unwrap();
    assert_eq!(fallocate(&file, FallocateFlags::COLLAPSE_RANGE, 0, 4096), Err(Errno::OPNOTSUPP));
    assert_eq!(renameat_with(CWD, a.at("f"), CWD, a.at("g"), RenameFlags::WHITEOUT), Err(Errno::INVAL));
    assert_eq!(ioctl_getflags(&file).err(), Some(Errno::NOTTY));
    assert_eq!(names(&a.directory), ["f"]);
}

#[test]
fn fsync_goes_to_the_server_unless_there_is_nvram() {
    let rig = rig!("");
    for (name, flags, sent) in [("a", "", 12_288), ("b", "--nvram-file nv --nvram 1MiB", 0)] {
        let mount = rig.mount(name, flags);
        mount.run(&format!("for how in conv=fsync oflag=sync oflag=dsync status=none; do dd if=/dev/zero of={name}$how bs=4k count=1 $how; done"));
        assert_eq!((mount.status().traffic.to_server(), mount.status().dirty_bytes), (sent, 16_384 - sent));
        mount.stop();
    }
}
