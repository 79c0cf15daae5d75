//! Stores in a bucket. `buckets.sh` starts an S3 server on loopback, and runs the tests that need one.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use rustix::process::Signal;
use spritefs_client::transport::{Credentials, Grpc};
use spritefs_common::fresh_random;
use spritefs_proto::{AttachRequest, Transport};

use crate::rig::{Mounted, PROGRAM, Rig, eventually, freeze, memory, signal};
use crate::support::{Finished, ServerProcess, free_address, metric, noise, spritefs};

const MIB: usize = 1 << 20;

fn s3_server() -> SocketAddr {
    std::env::var("SPRITEFS_TEST_S3").expect("run tests/mount/buckets.sh").parse().unwrap()
}

struct Site {
    rig: Rig,
    endpoint: SocketAddr,
    prefix: String,
    metrics: String,
}

impl Site {
    fn new() -> Site {
        Site::at(s3_server())
    }

    fn at(endpoint: SocketAddr) -> Site {
        assert!(endpoint.ip().is_loopback());
        Site { rig: Rig::without_server(), endpoint, prefix: format!("{:x}", fresh_random()), metrics: free_address() }
    }

    /// Nothing of the caller's own AWS settings reaches it. `URL` in `arguments` stands for the store's.
    fn command(&self, arguments: &str) -> Command {
        let (mut command, url) = (Command::new(PROGRAM), format!("s3://spritefs/{}", self.prefix));
        command.env_clear().current_dir(self.rig.path("")).args(arguments.replace("URL", &url).split_whitespace());
        command.envs([("AWS_ACCESS_KEY_ID", "dummy"), ("AWS_SECRET_ACCESS_KEY", "dummy-secret")]);
        command.env("AWS_ENDPOINT_URL", format!("http://{}", self.endpoint));
        command
    }

    fn run(&self, arguments: &str) -> Finished {
        Finished::of(&mut self.command(arguments))
    }

    #[track_caller]
    fn succeed(&self, arguments: &str) {
        let finished = self.run(arguments);
        assert_eq!(finished.code, 0, "{arguments}: {}{}", finished.out, finished.err);
    }

    fn serve(&self, address: &str, flags: &str) -> ServerProcess {
        ServerProcess::spawn(&mut self.command(&format!("serve --segments URL --listen {address} {flags}")), "")
    }

    fn mount(&self, addresses: &str, name: &str) -> Mounted {
        self.rig.mount_with(Command::new(PROGRAM), addresses, name, "")
    }

    fn requests(&self, kind: &str) -> usize {
        metric(&self.metrics, &format!("spritefs_server_bucket_requests_total{{kind=\"{kind}\"}}")) as usize
    }

    /// As the S3 server itself counts them, up to 1,000.
    fn segments(&self) -> usize {
        let (mut socket, mut page) = (TcpStream::connect(self.endpoint).unwrap(), String::new());
        let (prefix, host) = (&self.prefix, self.endpoint);
        write!(socket, "GET /spritefs?list-type=2&prefix={prefix}/segments/ HTTP/1.0\r\nHost: {host}\r\n\r\n").unwrap();
        socket.read_to_string(&mut page).unwrap();
        assert!(page.contains("ListBucketResult"), "{page}");
        page.matches("<Key>").count()
    }
}

fn sample(number: usize) -> Vec<u8> {
    noise(number as u64, [0, 1, 5000, 70_000, 3 * MIB + 1][number % 5])
}

fn put_samples(mount: &Mounted, count: usize) {
    (0..count).for_each(|number| mount.put(&number.to_string(), sample(number)));
    mount.flush();
}

#[track_caller]
fn check_samples(mount: &Mounted, count: usize) {
    (0..count).for_each(|number| assert!(mount.get(&number.to_string()) == sample(number), "file {number}"));
}

/// Files may come and go meanwhile.
fn bytes_under(path: &Path) -> u64 {
    let Ok(entries) = path.read_dir() else { return path.metadata().map_or(0, |file| file.len()) };
    entries.flatten().map(|entry| bytes_under(&entry.path())).sum()
}

#[test]
#[ignore = "needs S3: run tests/mount/buckets.sh"]
fn after_a_stop_the_bucket_alone_has_every_byte() {
    let site = Site::new();
    let server = site.serve("127.0.0.1:0", "--data store");
    let mount = site.mount(&server.address, "a");
    put_samples(&mount, 20);
    mount.stop();
    assert!(server.stop().success());
    site.succeed("fsck --data store --segments URL");
    site.run("serve --data store").assert_fails(2, &["is of a store in a bucket", "--segments"]);
    fs::remove_dir_all(site.rig.path("store")).unwrap();
    site.succeed("fsck --segments URL");
    let server = site.serve("127.0.0.1:0", "--data store");
    check_samples(&site.mount(&server.address, "b"), 20);
}

#[test]
#[ignore = "needs S3: run tests/mount/buckets.sh"]
fn a_mount_carries_on_when_its_server_is_killed_and_its_disk_lost() {
    let (site, addresses) = (Site::new(), [free_address(), free_address()]);
    let serve = |side: usize| site.serve(&addresses[side], "--data store --durable bucket --lease 3s");
    let (mut server, mount) = (serve(0), site.mount(&addresses.join(","), "a"));
    put_samples(&mount, 10);
    let (file, nameless) = (mount.open("open"), mount.open("nameless"));
    file.lock().and_then(|()| nameless.write_all_at(b"kept", 0)).and_then(|()| nameless.sync_all()).unwrap();
    fs::remove_file(mount.at("nameless")).unwrap();
    for round in 0..2 {
        file.write_all_at(b"synced ", round * 12).and_then(|()| file.sync_all()).unwrap();
        file.write_all_at(b"held ", round * 12 + 7).unwrap();
        drop(server);
        fs::remove_dir_all(site.rig.path("store")).unwrap();
        server = serve(1 - round as usize);
    }
    file.sync_all().unwrap();
    let other = site.mount(&server.address, "b");
    check_samples(&other, 10);
    assert_eq!(other.get("open"), b"synced held synced held ");
    assert!(other.open("open").try_lock().is_err());
    assert_eq!(std::io::read_to_string(nameless).unwrap(), "kept");
    assert_eq!(mount.status().recent_errors, [""; 0]);
}

#[test]
#[ignore = "needs S3: run tests/mount/buckets.sh"]
fn a_server_that_thaws_after_a_takeover_serves_nobody() {
    for level in ["nvram", "bucket"] {
        let (site, [first, second]) = (Site::new(), [free_address(), free_address()]);
        let old = site.serve(&first, &format!("--data old --durable {level} --lease 3s"));
        let (stuck, roaming) = (site.mount(&first, "stuck"), site.mount(&format!("{first},{second}"), "roaming"));
        stuck.put("f", "old");
        assert_eq!([roaming.get("f"), stuck.get("f")], [b"old"; 2]);
        let held = stuck.open("g");
        held.sync_all().unwrap();
        eventually("all is shipped", || {
            spritefs(&format!("status {first} --json"), "").json()["servers"][0]["bucket"]["unshipped_bytes"] == 0
        });
        held.write_all_at(b"never acknowledged", 0).unwrap();

        freeze(old.pid());
        let new = site.serve(&second, &format!("--data new --durable {level} --lease 3s"));
        let fresh = site.mount(&second, "fresh");
        fresh.put("f", "new");
        std::thread::scope(|scope| {
            // These wait in the old server's socket when it thaws.
            let (read, synced) = (scope.spawn(|| fs::read(stuck.at("f"))), scope.spawn(|| held.sync_all()));
            assert_eq!(roaming.get("f"), b"new");
            signal(old.pid(), Signal::CONT);
            assert!(read.join().unwrap().is_err() && synced.join().unwrap().is_err());
        });
        let attach = async {
            let request = AttachRequest { protocol: 1, name: "late".into(), leases: true, ..Default::default() };
            Grpc::new(&first, &Credentials::default(), Default::default())?.attach(request).await.map(drop)
        };
        let refusal = tokio::runtime::Runtime::new().unwrap().block_on(attach).unwrap_err().to_string();
        assert!(refusal.contains("another server has taken over"), "{refusal}");
        assert_ne!(spritefs(&format!("health {first}"), "").code, 0);
        assert_eq!([fresh.get("f"), fresh.get("g")], [&b"new"[..], b""]);

        assert!(!old.stop().success());
        site.run("serve --segments URL --data old --listen 127.0.0.1:0").assert_fails(2, &["has taken over"]);
        [fresh, roaming].into_iter().for_each(Mounted::stop);
        assert!(new.stop().success());
        site.succeed("fsck --segments URL");
    }
}

#[test]
#[ignore = "needs S3: run tests/mount/buckets.sh"]
fn ten_times_the_cache_reads_back_in_few_requests_and_deleting_it_frees_the_bucket() {
    const SEGMENTS: usize = 160;
    let (site, store) = (Site::new(), "--segment-size 1MiB --segment-cache 16MiB --read-cache 1MiB --lease 60s");
    let server = site.serve("127.0.0.1:0", &format!("--data store {store} --metrics {}", site.metrics));
    let local = || ["store/stage/segments", "store/segment-cache"].map(|part| bytes_under(&site.rig.path(part)));
    let (data, mut most) = (noise(1, SEGMENTS * MIB), 0);
    let (writer, reader) = (site.mount(&server.address, "a"), site.mount(&server.address, "b"));
    std::thread::scope(|scope| {
        let work = scope.spawn(|| {
            writer.put("large", &data);
            writer.flush();
            let (puts, gets) = (site.requests("put"), site.requests("get"));
            assert!(reader.get("large") == data);
            (puts, site.requests("get") - gets)
        });
        while !work.is_finished() {
            most = most.max(local().iter().sum());
            std::thread::sleep(Duration::from_millis(2));
        }
        // Each segment, and at worst a commit and a piece of the next beside it.
        let (puts, gets) = work.join().unwrap();
        assert!((SEGMENTS - 4..3 * SEGMENTS).contains(&puts), "{puts}");
        assert!((SEGMENTS - 8..SEGMENTS * 3 / 2).contains(&gets), "{gets}");
    });
    assert!((8 << 20..=16 << 20).contains(&most) && bytes_under(&site.rig.path("store")) < 20 << 20, "{most}");
    assert!(site.segments() >= SEGMENTS);
    fs::remove_file(writer.at("large")).unwrap();
    writer.flush();
    eventually("the cleaner has deleted the objects", || site.segments() < 8);
}

#[test]
#[ignore = "needs S3: run tests/mount/buckets.sh"]
fn a_store_of_over_a_thousand_segments_moves_into_a_bucket_and_back() {
    let site = Site::new();
    let server = ServerProcess::start(&site.rig.path("local"), "--segment-size 16KiB");
    let mount = site.mount(&server.address, "a");
    put_samples(&mount, 26);
    mount.put("more", noise(0, MIB));
    mount.stop();
    assert_ne!(site.run("migrate local URL").code, 0, "it is in use");
    assert!(server.stop().success());
    assert!(site.rig.path("local/segments").read_dir().unwrap().count() > 1000);
    site.run("serve --data local --segments URL").assert_fails(2, &["spritefs migrate"]);

    site.succeed("migrate local URL");
    site.run("migrate local URL").assert_fails(2, &["holds a store already"]);
    let server = site.serve("127.0.0.1:0", "--data stage");
    let mount = site.mount(&server.address, "a");
    mount.put("added", "in the bucket");
    mount.stop();
    site.run("migrate URL back").assert_fails(2, &["in use"]);
    assert!(server.stop().success());

    site.succeed("migrate URL back");
    let server = ServerProcess::start(&site.rig.path("back"), "");
    let mount = site.mount(&server.address, "a");
    check_samples(&mount, 26);
    assert_eq!(mount.get("added"), b"in the bucket");
}

/// Stands before the S3 server. While `is_cut` is set, it answers as an ingress with no backend does, or not at all.
fn proxy(endpoint: SocketAddr, is_cut: Arc<AtomicBool>, answer: &'static str) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let relay = move |mut near: TcpStream, is_cut: Arc<AtomicBool>| {
        let (mut far, mut buffer) = (TcpStream::connect(endpoint)?, vec![0; 1 << 16]);
        let (mut replies, mut back) = (far.try_clone()?, near.try_clone()?);
        std::thread::spawn(move || std::io::copy(&mut replies, &mut back).and(back.shutdown(Shutdown::Both)));
        while let length @ 1.. = near.read(&mut buffer)? {
            if is_cut.load(Relaxed) {
                near.write_all(answer.as_bytes())?;
                while is_cut.load(Relaxed) {
                    std::thread::sleep(Duration::from_millis(20));
                }
                break;
            }
            far.write_all(&buffer[..length])?;
        }
        far.shutdown(Shutdown::Both)
    };
    std::thread::spawn(move || {
        for near in listener.incoming().flatten() {
            let is_cut = is_cut.clone();
            std::thread::spawn(move || relay(near, is_cut));
        }
    });
    address
}

#[test]
#[ignore = "needs S3: run tests/mount/buckets.sh"]
fn in_an_outage_writers_fail_memory_stays_bounded_and_the_server_recovers() {
    for answer in ["", "HTTP/1.1 404 Not Found\r\nContent-Length: 0\r\nConnection: close\r\n\r\n"] {
        let is_cut = Arc::new(AtomicBool::new(false));
        let site = Site::at(proxy(s3_server(), is_cut.clone(), answer));
        let flags = "--data store --lease 2s --segment-size 1MiB --segment-cache 16MiB --read-cache 1MiB";
        let server = site.serve("127.0.0.1:0", flags);
        let mount = site.rig.mount_with(Command::new(PROGRAM), &server.address, "a", "--policy write-through");
        let (files, block) = (["0", "1", "2", "3"].map(|name| mount.open(name)), noise(1, MIB / 4));
        let before = memory(server.pid(), "VmHWM:");
        is_cut.store(true, Relaxed);
        let write = |mut file: &fs::File| (0..1000).take_while(|_| file.write_all(&block).is_ok()).count();
        let counts = std::thread::scope(|scope| {
            files.each_ref().map(|file| scope.spawn(|| write(file))).map(|writer| writer.join().unwrap())
        });
        let (taken, grown) = (counts.iter().sum::<usize>() * block.len(), memory(server.pid(), "VmHWM:") - before);
        assert!((1..=8 * MIB).contains(&taken) && grown < 48 << 20, "{taken} bytes taken, {grown} of memory");

        is_cut.store(false, Relaxed);
        eventually("the server answers again", || fs::File::create(mount.at("again")).is_ok());
        let other = site.mount(&server.address, "b");
        for (name, count) in counts.into_iter().enumerate() {
            assert!(other.get(&name.to_string()).starts_with(&block.repeat(count)));
        }
        other.put("after", "the outage");
        other.stop();
    }
}

/// Gives the same answer to every conditional request, but resets the first two connections.
fn careless_store(status: &'static str) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let answer = move |(number, mut socket): (usize, TcpStream)| {
        if number < 2 {
            return drop(socket.read_exact(&mut [0]));
        }
        let mut request = BufReader::new(&socket);
        let headers =
            Vec::from_iter(request.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty()));
        let length = headers.iter().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
        _ = request.read_exact(&mut vec![0; length.unwrap_or(0)]);
        let is_plain = !headers.iter().any(|line| line.starts_with("if-"));
        let status = if is_plain { "200 OK" } else { status };
        _ = write!(&socket, "HTTP/1.1 {status}\r\nETag: \"1\"\r\nContent-Length: 0\r\nConnection: close\r\n\r\n");
    };
    std::thread::spawn(move || listener.incoming().flatten().enumerate().for_each(answer));
    address
}

#[test]
fn a_store_without_conditional_puts_is_refused_by_name() {
    for status in ["200 OK", "501 Not Implemented"] {
        let site = Site::at(careless_store(status));
        let refusal = site.run("serve --listen 127.0.0.1:0 --data store --segments URL");
        refusal.assert_fails(2, &[&site.prefix, "does not honour conditional puts"]);
    }
}

#[test]
fn bad_settings_for_a_bucket_are_named() {
    let site = Site::at(careless_store("200 OK"));
    let serve = |flags: &str| site.command(&format!("serve --listen 127.0.0.1:0 --data store {flags}"));
    for url in ["gs://bucket", "s3://", "s3://a%b/c", "s3://bucket/a/../b"] {
        Finished::of(&mut serve(&format!("--segments {url}"))).assert_fails(2, &["s3://BUCKET/PREFIX"]);
    }
    Finished::of(&mut serve("--durable bucket")).assert_fails(2, &["need --segments"]);
    site.run("serve --listen 127.0.0.1:0 --data URL").assert_fails(2, &["name a bucket with --segments"]);
    for (name, value) in [("AWS_ENDPOINT_URL", "127.0.0.1:1"), ("AWS_REGION", "a b"), ("AWS_ACCESS_KEY_ID", "a\nb")] {
        Finished::of(serve("--segments URL").env(name, value)).assert_fails(2, &[name]);
    }
    assert!(!site.rig.path("store").exists());
    // With no source, it would make no request even if it went on.
    let keyless = Finished::of(site.command("migrate store URL").env_remove("AWS_ACCESS_KEY_ID"));
    keyless.assert_fails(2, &["needs credentials"]);
}
