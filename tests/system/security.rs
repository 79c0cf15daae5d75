//! Tokens, TLS and limits, against real servers.

use std::cell::Cell;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use futures::StreamExt;
use prost::Message;
use prost_types::FileDescriptorSet;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use spritefs::{ErrorKind, Options};
use spritefs_client::transport::{CredentialFiles, Credentials, Grpc};
use spritefs_client::{Client, ClientConfig, Consistency, OpenMode, Policy};
use spritefs_common::FileId;
use spritefs_proto::*;
use tempfile::TempDir;
use tonic::Code;

use crate::support::{ServerProcess, free_address, get, put, spritefs, spritefs_in};

const TOKENS: &str = "# who may do what\nfull\nreader read-only\njailed subtree=/jail\n";

struct Guarded {
    folder: TempDir,
    server: ServerProcess,
}

impl Guarded {
    fn start(flags: &str) -> Guarded {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("tokens"), TOKENS).unwrap();
        let flags = format!("--token-file {} {flags}", folder.path().join("tokens").display());
        Guarded { server: ServerProcess::start(&folder.path().join("store"), &flags), folder }
    }

    fn restart(self) -> Guarded {
        let (address, Guarded { folder, server }) = (self.server.address.clone(), self);
        server.stop();
        let flags = format!("--token-file {}", folder.path().join("tokens").display());
        Guarded { server: ServerProcess::start_on(&address, &folder.path().join("store"), &flags), folder }
    }

    fn token_file(&self, token: &str) -> PathBuf {
        let file = self.folder.path().join(token);
        fs::write(&file, token).map(|()| file).unwrap()
    }

    fn credentials(&self, token: &str) -> Credentials {
        CredentialFiles { token: Some(self.token_file(token)), ..Default::default() }.read().unwrap()
    }

    fn grpc(&self, token: &str) -> Grpc {
        Grpc::new(&self.server.address, &self.credentials(token), Arc::default()).unwrap()
    }

    async fn client(&self, token: &str) -> Client {
        Client::attach(Arc::new(self.grpc(token)), ClientConfig::new(token, Policy::WriteThrough)).await.unwrap()
    }
}

/// A client that says whatever a test likes.
struct Raw {
    grpc: Grpc,
    welcome: Welcome,
    sequence: u64,
}

impl Raw {
    async fn attach(grpc: Grpc, process: u64) -> Raw {
        let welcome = Welcome { identity: Some(Identity { process, ..Default::default() }), ..Default::default() };
        let mut raw = Raw { grpc, welcome, sequence: 0 };
        raw.attach_again(0).await;
        raw
    }

    async fn attach_again(&mut self, room_held: u64) {
        let identity = self.welcome.identity;
        let request =
            AttachRequest { protocol: PROTOCOL_VERSION, identity, room_held, leases: true, ..Default::default() };
        self.welcome = self.grpc.attach(request).await.unwrap().next().await.unwrap().unwrap().welcome.unwrap();
    }

    async fn call<R: Unary>(&mut self, request: R) -> Result<R::Reply, ErrorKind> {
        let mut request: Request = request.into();
        self.sequence += 1;
        request.set_call(Call { session: self.welcome.session, sequence: self.sequence, ..Call::default() });
        self.grpc.call(request).await.map(|reply| R::unwrap_reply(reply).unwrap()).map_err(|error| error.kind())
    }

    async fn reclaim(&mut self, claim: Claim) -> Result<Changed, ErrorKind> {
        self.attach_again(0).await;
        self.call(ReclaimRequest { call: None, leases: Vec::new(), claims: vec![claim], last: true }).await
    }
}

fn path_from(start: u64, names: &'static str) -> Option<spritefs_proto::Path> {
    Some(spritefs_proto::Path { start, names: names.into() })
}

async fn call_with_nothing(address: &str, credentials: &Credentials, method: &str) -> Code {
    let mut stub = tonic::client::Grpc::new(credentials.channel(address, Arc::default(), |endpoint| endpoint).unwrap());
    stub.ready().await.unwrap();
    let codec = tonic_prost::ProstCodec::<(), ()>::default();
    stub.server_streaming(credentials.sign(()), method.parse().unwrap(), codec)
        .await
        .map_or_else(|status| status.code(), |_| Code::Ok)
}

#[tokio::test]
async fn every_call_in_the_descriptors_is_refused_without_the_right_token() {
    let guarded = Guarded::start("");
    let agent = ServerProcess::agent(
        "127.0.0.1:0",
        &format!("--token-file {}", guarded.folder.path().join("tokens").display()),
    );
    let descriptors = [
        DESCRIPTORS,
        tonic_reflection::pb::v1::FILE_DESCRIPTOR_SET,
        tonic_reflection::pb::v1alpha::FILE_DESCRIPTOR_SET,
    ];
    let mut walked = 0;
    for file in descriptors.into_iter().flat_map(|set| FileDescriptorSet::decode(set).unwrap().file) {
        for (service, method) in
            file.service.iter().flat_map(|service| service.method.iter().map(move |method| (service, method)))
        {
            let path = format!("/{}.{}/{}", file.package(), service.name(), method.name());
            let address = if service.name() == "Agent" { &agent.address } else { &guarded.server.address };
            for wrong in [Credentials::default(), guarded.credentials("ful"), guarded.credentials("fulll")] {
                assert_eq!(call_with_nothing(address, &wrong, &path).await, Code::Unauthenticated, "{path}");
            }
            let admitted = call_with_nothing(address, &guarded.credentials("full"), &path).await;
            assert!(![Code::Unauthenticated, Code::Unimplemented].contains(&admitted), "{path}: {admitted}");
            walked += 1;
        }
    }
    assert!(walked >= 25, "{walked}");
    for lesser in ["reader", "jailed"] {
        assert_eq!(
            call_with_nothing(&agent.address, &guarded.credentials(lesser), "/spritefs.v1.Agent/Drive").await,
            Code::PermissionDenied
        );
    }
    assert_eq!(spritefs(&format!("health {}", agent.address), "").out, "serving\n");
    spritefs(&format!("replay cases/fsync.csv --server {}", guarded.server.address), "")
        .assert_fails(1, &["--token-file"]);
}

#[tokio::test]
async fn a_read_only_token_changes_nothing() {
    let guarded = Guarded::start("");
    let (full, reader) = (guarded.client("full").await, guarded.client("reader").await);
    put(&full, "f", b"data").await;
    assert_eq!(get(&reader, "f").await.unwrap(), b"data");
    let refusals = [
        reader.open("f", OpenMode::Write).await.map(drop),
        reader.make_directory("d").await,
        reader.link("f", "g").await,
        reader.rename("f", "g").await,
        reader.remove_file("f").await,
        reader.set_attributes("f", SetAttributesRequest::default()).await,
        reader.evict("full").await.map(drop),
    ];
    assert_eq!(refusals.map(|refusal| refusal.unwrap_err().kind()), [ErrorKind::Denied; 7]);
}

#[tokio::test]
async fn no_number_link_or_dot_dot_gets_a_confined_token_out() {
    let guarded = Guarded::start("");
    let full = guarded.client("full").await;
    for directory in ["jail", "jail/leaves", "outside"] {
        full.make_directory(directory).await.unwrap();
    }
    for (path, data) in
        [("secret", b"outer"), ("jail/secret", b"inner"), ("jail/moved", b"moved"), ("outside/lent", b"lent.")]
    {
        put(&full, path, data).await;
    }
    full.link("outside/lent", "jail/lent").await.unwrap();
    full.symlink("/secret", "jail/absolute").await.unwrap();
    full.symlink("../../secret", "jail/relative").await.unwrap();
    let jailed = guarded.client("jailed").await;
    for path in ["secret", "/../secret", "leaves/../../../secret", "absolute", "relative"] {
        assert_eq!(get(&jailed, path).await.unwrap(), b"inner", "{path}");
    }

    let mut numbers = vec![FileId::ROOT.0];
    for path in ["secret", "outside", "jail/moved", "jail/lent", "jail/leaves"] {
        numbers.push(full.stat(path).await.unwrap().file);
    }
    jailed.open_by_number(FileId(numbers[4]), false).await.unwrap();
    full.rename("jail/moved", "outside/moved").await.unwrap();
    full.rename("jail/leaves", "outside/leaves").await.unwrap();
    full.remove_file("jail/lent").await.unwrap();
    let (grpc, hello) = (guarded.grpc("jailed"), AttachRequest { protocol: PROTOCOL_VERSION, ..Default::default() });
    let mut callbacks = grpc.attach(hello).await.unwrap();
    let (session, mut sequence) = (callbacks.next().await.unwrap().unwrap().welcome.unwrap().session, 0);
    for file in numbers {
        let [itself, above, inside] =
            [(file, ""), (file, ".."), (0, "new")].map(|(start, names)| path_from(start, names));
        let requests: [Request; 8] = [
            OpenRequest { path: itself.clone(), ..Default::default() }.into(),
            StatRequest { path: itself.clone(), locate: true, ..Default::default() }.into(),
            ListRequest { path: above, ..Default::default() }.into(),
            LinkRequest { call: None, existing: itself.clone(), new: inside, is_first: false }.into(),
            SetAttributesRequest { path: itself.clone(), mode: Some(0), ..Default::default() }.into(),
            ReadRequest { file, length: 9, ..Default::default() }.into(),
            TruncateRequest { file, ..Default::default() }.into(),
            CopyRequest { file, source: file, length: 9, ..Default::default() }.into(),
        ];
        for (mut request, redo) in requests.into_iter().flat_map(|request| [(request.clone(), false), (request, true)])
        {
            sequence += 1;
            request.set_call(Call { session, sequence, redo, ..Call::default() });
            let kind = grpc.call(request.clone()).await.unwrap_err().kind();
            assert!([ErrorKind::Stale, ErrorKind::Lapsed].contains(&kind), "{request:?}: {kind:?}");
        }
        let prefetch = PrefetchRequest {
            call: Some(Call { session, ..Call::default() }),
            files: vec![Wanted { path: itself, ..Default::default() }],
        };
        assert_eq!(grpc.ask(prefetch).await.unwrap().files, [Prefetched::default()]);
    }
    assert_eq!(grpc.ask(StatusRequest::default()).await.unwrap_err().kind(), ErrorKind::Denied);
}

#[tokio::test]
async fn no_claim_after_a_restart_gets_a_token_more_than_it_had() {
    let guarded = Guarded::start("");
    let full = guarded.client("full").await;
    full.make_directory("jail").await.and(full.make_directory("jail/d").await).unwrap();
    put(&full, "secret", b"outer").await;
    let (secret, directory) = (full.stat("secret").await.unwrap(), full.stat("jail/d").await.unwrap().file);
    full.detach().await.unwrap();
    let [mut outside, mut inside, mut reader] = [
        Raw::attach(guarded.grpc("jailed"), 1).await,
        Raw::attach(guarded.grpc("jailed"), 2).await,
        Raw::attach(guarded.grpc("reader"), 3).await,
    ];
    let mut boaster = Raw::attach(guarded.grpc("full"), 4).await;
    let (guarded, file) = (guarded.restart(), secret.file);

    assert!(outside.reclaim(Claim { file, read_handles: vec![1], ..Default::default() }).await.is_err());
    let claim = Claim { file: directory, write_handles: vec![1], dirty: true, version: 1, ..Default::default() };
    inside.reclaim(claim).await.unwrap();
    reader.reclaim(Claim { file, version: secret.version + 1, ..Default::default() }).await.unwrap();
    boaster.reclaim(Claim { file, version: u64::MAX, ..Default::default() }).await.unwrap();

    outside.attach_again(0).await;
    assert_eq!(outside.call(ReadRequest { file, length: 9, ..Default::default() }).await, Err(ErrorKind::Lapsed));
    let full = guarded.client("full").await;
    assert_eq!(full.stat("secret").await.unwrap().version, secret.version);
    full.rename("jail/d", "d").await.unwrap();
    let escape = StatRequest { path: path_from(directory, "../secret"), ..Default::default() };
    assert_eq!(inside.call(escape).await, Err(ErrorKind::Stale));
    assert_eq!(inside.call(TruncateRequest { file: directory, ..Default::default() }).await, Err(ErrorKind::Lapsed));
}

#[tokio::test]
async fn a_last_writer_can_only_write_back_a_file_that_has_left_its_subtree() {
    let guarded = Guarded::start("");
    let full = guarded.client("full").await;
    full.make_directory("jail").await.unwrap();
    let config = ClientConfig::new("jailed", Policy::Delayed);
    let jailed = Client::attach(Arc::new(guarded.grpc("jailed")), config).await.unwrap();
    put(&jailed, "f", b"dirty").await;
    let file = FileId(jailed.stat("f").await.unwrap().file);
    full.rename("jail/f", "f").await.unwrap();
    assert_eq!(jailed.open_by_number(file, false).await.err().unwrap().kind(), ErrorKind::Stale);
    assert_eq!(get(&full, "f").await.unwrap(), b"dirty");
}

#[tokio::test]
async fn no_queued_change_lease_or_lock_gets_a_token_more_than_it_had() {
    let guarded = Guarded::start("");
    let full = guarded.client("full").await;
    full.make_directory("jail").await.unwrap();
    put(&full, "secret", b"outer").await;
    let (secret, jail) = (full.stat("secret").await.unwrap(), full.stat("jail").await.unwrap().file);
    let name = |directory, name: &'static str| Some(Name { directory, name: name.into() });
    let (file, victim) = (secret.file, Some(Victim { file: secret.file, version: u64::MAX, survives: false }));
    let attributes = Some(SetAttributesRequest { mode: Some(0), ..Default::default() });
    for token in ["jailed", "reader"] {
        let (mut raw, mut number) = (Raw::attach(guarded.grpc(token), 1).await, 0);
        for action in (0..7).map(|action| Action::try_from(action).unwrap()) {
            let outside = name(FileId::ROOT.0, "secret");
            for (from, to) in [(outside.clone(), name(jail, "stolen")), (None, outside), (None, name(jail, ".."))] {
                number += 1;
                let (action, attributes, time) = (action.into(), attributes.clone(), i64::MAX);
                let change = Change { number, action, file, from, to, victim, attributes, time, ..Default::default() };
                let steps = vec![Step { step: Some(step::Step::Change(change)) }];
                let _ = raw.call(ApplyRequest { steps, ..Default::default() }).await;
            }
        }
        let lock = Lock { bytes: Some((0..9).into()), exclusive: true, whole_file: false, ..Default::default() };
        assert!(raw.call(LockRequest { file, locks: vec![lock], ..Default::default() }).await.is_err());
        let suspended = vec![Suspended { file, ..Default::default() }];
        let terms = Terms { queues: true, wants_numbers: true, suspended, ..Default::default() };
        let stat = Request::from(StatRequest { path: path_from(0, "missing"), ..Default::default() });
        let Request::Leased(stat) = stat.enclose(Some(terms)) else { panic!("a stat is enclosed") };
        let grants = raw.call(stat).await.unwrap().open().unwrap().1;
        assert!(grants.leases.iter().all(|lease| !lease.sole && lease.attributes.unwrap().file != file), "{grants:?}");
        assert_eq!(grants.numbers.is_some(), token == "jailed");
        raw.call(DetachRequest::default()).await.unwrap();
    }
    assert_eq!((full.stat("secret").await.unwrap(), full.list("jail").await.unwrap()), (secret, Vec::new()));
}

#[tokio::test]
async fn a_patch_or_a_copy_can_refer_to_nothing_outside_a_tokens_reach() {
    let (guarded, secret) = (Guarded::start(""), crate::support::noise(1, 5000));
    let config =
        ClientConfig { consistency: Consistency::Lease, ..ClientConfig::new("full", Policy::Delayed).like_mount() };
    let full = Client::attach(Arc::new(guarded.grpc("full")), config).await.unwrap();
    full.make_directory("jail").await.unwrap();
    let mut bases = Vec::new();
    for path in ["jail/open", "secret", "removed"] {
        put(&full, path, &secret).await;
        bases.push(FileId(full.stat(path).await.unwrap().file));
    }
    full.flush_all().await.and(full.remove_file("removed").await).and(full.detach().await).unwrap();
    let mut raw = Raw::attach(guarded.grpc("jailed"), 1).await;
    let open =
        OpenRequest { path: path_from(0, "loot"), write: true, create: Some(Default::default()), ..Default::default() };
    let (file, mut outcomes) = (raw.call(open).await.unwrap().attributes.unwrap().file, Vec::new());
    for base in bases {
        let patch = Patch::new(&Extent { offset: 0, data: secret.clone().into() }, base, 0..5000, &secret).unwrap();
        outcomes.push(raw.call(WriteRequest { file, patches: vec![patch], ..Default::default() }).await.map(drop));
        let copy = CopyRequest { file, source: base.0, length: 9, ..Default::default() };
        assert_eq!(raw.call(copy).await, Err(ErrorKind::Lapsed), "a source must be open");
    }
    assert_eq!(outcomes, [Ok(()), Err(ErrorKind::Invalid), Err(ErrorKind::Invalid)]);
}

#[tokio::test]
async fn a_confined_token_with_leases_can_use_a_file_that_has_a_name_outside() {
    let guarded = Guarded::start("");
    let full = guarded.client("full").await;
    full.make_directory("jail").await.unwrap();
    put(&full, "jail/f", b"old").await;
    full.link("jail/f", "outside").await.unwrap();
    let config = ClientConfig { consistency: Consistency::Lease, ..ClientConfig::new("jailed", Policy::Delayed) };
    let jailed = Client::attach(Arc::new(guarded.grpc("jailed")), config).await.unwrap();
    jailed.list("/").await.unwrap();
    jailed.set_attributes("f", SetAttributesRequest { mode: Some(0o600), ..Default::default() }).await.unwrap();
    put(&full, "outside", b"newer").await;
    assert_eq!(jailed.stat("f").await.unwrap().size, 5);
    put(&full, "outside", b"newest").await;
    let handle = jailed.open("f", OpenMode::Write).await.unwrap();
    put(&full, "outside", b"last").await;
    assert_eq!(jailed.read(&handle, 0, 9).await.unwrap(), b"lastst");
}

#[tokio::test]
async fn a_claim_of_space_leaves_most_of_it_to_others() {
    let guarded = Guarded::start("--capacity 64MiB");
    let mut greedy = Raw::attach(guarded.grpc("full"), 1).await;
    greedy.attach_again(1 << 60).await;
    assert!((1..8 << 20).contains(&greedy.welcome.granted));
    put(&guarded.client("full").await, "f", &[1; 1 << 20]).await;
}

#[tokio::test]
async fn heartbeats_pass_a_flood_of_calls() {
    let guarded = Guarded::start("--max-rate 10 --max-streams 16");
    let raw = Raw::attach(guarded.grpc("full"), 1).await;
    let (call, answered) = (Some(Call { session: raw.welcome.session, ..Call::default() }), Cell::new(0));
    let stat = async |_| {
        raw.grpc.call(StatRequest { call, ..Default::default() }.into()).await.unwrap();
        answered.set(answered.get() + 1);
    };
    tokio::select! {
        biased;
        _ = futures::stream::iter(0..1000).for_each_concurrent(None, stat) => panic!("the heartbeat came last"),
        renewed = raw.grpc.ask(RenewRequest { call, activity: None }) => assert!(renewed.is_ok() && answered.get() < 100),
    }
}

#[tokio::test]
async fn idle_connections_for_metrics_take_few_descriptors() {
    let metrics = free_address();
    let guarded = Guarded::start(&format!("--metrics {metrics}"));
    let descriptors = || fs::read_dir(format!("/proc/{}/fd", guarded.server.pid())).unwrap().count();
    let (client, before) = (guarded.client("full").await, descriptors());
    let _idle = Vec::from_iter((0..100).map(|_| std::net::TcpStream::connect(&metrics).unwrap()));
    for _ in 0..100 {
        client.stat("/").await.unwrap();
    }
    assert!(descriptors() < before + 20);
}

#[tokio::test]
async fn one_client_cannot_act_in_anothers_name() {
    let guarded = Guarded::start("");
    let (owner, other) = (guarded.grpc("full"), guarded.grpc("reader"));
    let attach = async |grpc: &Grpc, identity| {
        let mut callbacks = grpc
            .attach(AttachRequest { protocol: PROTOCOL_VERSION, identity: Some(identity), ..Default::default() })
            .await
            .unwrap();
        (callbacks.next().await.unwrap().unwrap().welcome.unwrap(), callbacks)
    };
    let (welcome, _callbacks) = attach(&owner, Identity { process: 7, ..Default::default() }).await;
    let (identity, call) = (welcome.identity.unwrap(), Some(Call { session: welcome.session, ..Call::default() }));
    assert!(other.ask(DetachRequest { call, activity: None }).await.is_err(), "the session is another token's");
    assert_ne!(attach(&other, Identity { key: 0, ..identity }).await.0.identity.unwrap().client, identity.client);
    owner.ask(RenewRequest { call, activity: None }).await.unwrap();
}

/// An authority `NAME.pem`, and from it `NAME-leaf.pem` for 127.0.0.1 with `NAME-leaf.key`.
fn make_authority(folder: &Path, name: &str) {
    let mut parameters = CertificateParams::default();
    parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let (authority, key) =
        (CertifiedIssuer::self_signed(parameters, KeyPair::generate().unwrap()).unwrap(), KeyPair::generate().unwrap());
    let leaf = CertificateParams::new(["127.0.0.1".into()]).unwrap().signed_by(&key, &authority).unwrap();
    for (suffix, pem) in [(".pem", authority.pem()), ("-leaf.pem", leaf.pem()), ("-leaf.key", key.serialize_pem())] {
        fs::write(folder.join(format!("{name}{suffix}")), pem).unwrap();
    }
}

#[tokio::test]
async fn tls_checks_both_ends() {
    let folder = tempfile::tempdir().unwrap();
    ["ours", "theirs"].iter().for_each(|name| make_authority(folder.path(), name));
    let (here, file) = (folder.path().display(), |name: &str| folder.path().join(name));
    let identity = format!("--tls-cert {here}/ours-leaf.pem --tls-key {here}/ours-leaf.key");
    let server = ServerProcess::start(&file("store"), &format!("{identity} --tls-client-ca {here}/ours.pem"));
    let options = |ca: &str, leaf: &str| {
        Options::default()
            .tls_ca(file(&format!("{ca}.pem")))
            .tls_identity(file(&format!("{leaf}-leaf.pem")), file(&format!("{leaf}-leaf.key")))
    };
    for wrong in [
        Options::default(),
        Options::default().tls_ca(file("ours.pem")),
        options("theirs", "ours"),
        options("ours", "theirs"),
    ] {
        assert_eq!(wrong.connect(&server.address).await.err().unwrap().kind(), ErrorKind::Unavailable, "{wrong:?}");
    }
    options("ours", "ours").connect(&server.address).await.unwrap().make_directory("d").await.unwrap();

    let agent = ServerProcess::agent(
        "127.0.0.1:0",
        &format!("{identity} --tls-client-ca {here}/ours.pem --tls-ca {here}/ours.pem"),
    );
    let replay = format!(
        "replay cases/fsync.csv --server {} --agents {} {identity} --tls-ca {here}/ours.pem",
        server.address, agent.address
    );
    assert!(spritefs(&replay, "").out.ends_with("no mismatch.\n"));
    spritefs(&format!("serve --data unused --tls-cert {here}/ours-leaf.pem --tls-key {here}/theirs-leaf.key"), "")
        .assert_fails(2, &["no TLS identity"]);
}

#[tokio::test]
async fn a_greedy_client_meets_its_limits_and_holds_up_nobody() {
    let guarded = Guarded::start("--max-rate 40 --max-open-files 3");
    let (greedy, modest) = (guarded.client("full").await, guarded.client("full").await);
    let flood = futures::future::join_all((0..2000).map(|_| greedy.stat("/")));
    let work = async {
        let open = || modest.open("f", OpenMode::Create);
        let _held = [open().await.unwrap(), open().await.unwrap(), open().await.unwrap()];
        assert!(open().await.err().unwrap().to_string().contains("3 files open"));
    };
    tokio::select! {
        biased;
        _ = flood => panic!("the flood was not slowed"),
        () = work => assert!(greedy.traffic().round_trips < 1000),
    }
    let write =
        WriteRequest { extents: vec![Extent { offset: 0, data: vec![0; 3 << 20].into() }], ..Default::default() };
    assert!(guarded.grpc("full").ask(write).await.unwrap_err().to_string().contains("too large"));
}

#[test]
fn token_files_are_made_once_and_read_with_care() {
    let folder = tempfile::tempdir().unwrap();
    let run = |arguments: &str| spritefs_in(folder.path(), arguments, b"");
    let made = [(); 2].map(|()| (run("token t").code, fs::read_to_string(folder.path().join("t")).unwrap()));
    assert!(made[0] == made[1] && made[0].1.len() == 41 && run("token").out != made[0].1);
    assert_eq!(std::os::unix::fs::MetadataExt::mode(&fs::metadata(folder.path().join("t")).unwrap()) & 0o77, 0);
    for (text, saying) in [
        ("", "holds no token"),
        ("a\na read-only", "line 2"),
        ("a readonly", "line 1"),
        ("a subtree=/x read-only", "in that order"),
        ("a subtree=/x/..", "no . or .."),
    ] {
        fs::write(folder.path().join("t"), text).unwrap();
        run("serve --data unused --token-file t").assert_fails(2, &[saying]);
    }
    run("agent --listen 0.0.0.0:0").assert_fails(2, &["--token-file"]);
}
