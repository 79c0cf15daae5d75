//! Status, metrics and logs; and many clients at once.

use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::future::join_all;
use serde_json::{Value, json};
use spritefs::Client;
use spritefs_client::transport::Grpc;
use spritefs_proto::{AttachRequest, Call, OpenRequest, Ownership, PROTOCOL_VERSION, Path, Transport};

use crate::support::{ServerProcess, free_address, metric, scrape, spritefs};

async fn status_once(address: &str, holds: impl Fn(&Value) -> bool) -> Value {
    for _ in 0..2000 {
        let status = spritefs(&format!("status {address} --json"), "").json()["servers"][0].take();
        if holds(&status) {
            return status;
        }
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    panic!("the status never showed it");
}

#[tokio::test(flavor = "multi_thread")]
async fn status_and_metrics_show_dirty_bytes_and_why_they_left() {
    let (folder, metrics) = (tempfile::tempdir().unwrap(), free_address());
    let server = ServerProcess::start(folder.path(), &format!("--lease 4s --metrics {metrics}"));
    let (writer, reader) =
        (Client::connect(&server.address).await.unwrap(), Client::connect(&server.address).await.unwrap());
    writer.create("f").await.unwrap().write_at(0, &[1; 5000]).await.unwrap();
    let status = status_once(&server.address, |status| status["dirty"]["bytes"] == 5000).await;
    assert!(status["clients"][0]["dirty"]["oldest_seconds"].as_f64() > Some(0.0) && status["client_count"] == 2);
    assert_eq!(metric(&metrics, "spritefs_server_dirty_bytes"), 5000.0);

    reader.open("f").await.unwrap();
    writer.disconnect().await.unwrap();
    assert!(
        spritefs(&format!("status {}", server.address), "")
            .out
            .contains("To the server: 4.88 KiB in all, recall 4.88 KiB")
    );
    let values = [
        "to_server_bytes_total{cause=\"recall\"}",
        "callbacks_total{demand=\"write_back\"}",
        "call_seconds_count{call=\"open\"}",
        "dirty_bytes",
    ];
    assert_eq!(values.map(|name| metric(&metrics, &format!("spritefs_server_{name}"))), [5000.0, 1.0, 2.0, 0.0]);
}

#[tokio::test(flavor = "multi_thread")]
async fn status_names_who_is_waiting_for_whom() {
    let folder = tempfile::tempdir().unwrap();
    let server = ServerProcess::start(folder.path(), "");
    let frozen = Grpc::new(&server.address, &Default::default(), Arc::default()).unwrap();
    let mut callbacks = frozen
        .attach(AttachRequest { protocol: PROTOCOL_VERSION, name: "frozen\x1b[2J".into(), ..Default::default() })
        .await
        .unwrap();
    let call = Some(Call {
        session: callbacks.next().await.unwrap().unwrap().welcome.unwrap().session,
        sequence: 1,
        ..Call::default()
    });
    let (path, create) = (Some(Path { start: 0, names: "f".into() }), Some(Ownership::default()));
    frozen.ask(OpenRequest { call, path, write: true, create, ..Default::default() }).await.unwrap();
    let reader = Client::connect(&server.address).await.unwrap();
    tokio::spawn(async move { reader.open("f").await.map(drop) });

    let wait = &status_once(&server.address, |status| status["waits"] != json!([])).await["waits"][0];
    assert_eq!((&wait["waiter"], &wait["holder"], &wait["demand"]), (&json!(2), &json!(1), &json!("stop_caching")));
    let text = spritefs(&format!("status {}", server.address), "").out;
    assert!(text.contains("1 (frozen\\x1b[2J)  stop caching"), "{text}");
}

#[test]
fn the_dashboard_asks_only_for_metrics_that_exist() {
    let (folder, [of_server, of_agent]) = (tempfile::tempdir().unwrap(), [(); 2].map(|()| free_address()));
    let server = ServerProcess::start(folder.path(), &format!("--metrics {of_server}"));
    let agent = ServerProcess::agent("127.0.0.1:0", &format!("--metrics {of_agent}"));
    assert_eq!(
        spritefs(&format!("replay cases/fsync.csv --server {} --agents {}", server.address, agent.address), "").code,
        0
    );
    let (served, dashboard) =
        (scrape(&of_server) + &scrape(&of_agent), include_str!("../../deploy/grafana/dashboard.json"));
    serde_json::from_str::<Value>(dashboard).unwrap();
    let names: Vec<_> = dashboard
        .split(|letter: char| !letter.is_alphanumeric() && letter != '_')
        .filter(|word| word.starts_with("spritefs_"))
        .collect();
    assert!(names.len() > 10);
    names
        .iter()
        .for_each(|name| assert!(served.lines().any(|line| line.split([' ', '{']).next() == Some(name)), "{name}"));
}

#[tokio::test]
async fn settings_come_from_the_environment_and_logs_can_be_json() {
    use std::io::BufRead;
    let (folder, address) = (tempfile::tempdir().unwrap(), free_address());
    let settings = [
        ("DATA", folder.path().to_str().unwrap()),
        ("LISTEN", &address),
        ("LOG_FORMAT", "json"),
        ("LOG_LEVEL", "debug"),
    ];
    let mut command = std::process::Command::new(env!("CARGO_BIN_EXE_spritefs"));
    command.arg("serve").envs(settings.map(|(name, value)| (format!("SPRITEFS_{name}"), value)));
    let mut server = command.stderr(std::process::Stdio::piped()).spawn().unwrap();
    let mut log = std::io::BufReader::new(server.stderr.take().unwrap())
        .lines()
        .map(|line| serde_json::from_str::<Value>(&line.unwrap()).unwrap());
    let first = log.next();
    let client = Client::connect(&address).await;
    let missing = client.unwrap().metadata("missing").await;
    server.kill().and(server.wait()).unwrap();
    assert!(missing.is_err() && first.unwrap()["message"] == format!("listening on {address}"));
    let stat = log.find(|line| line["span"]["call"] == "stat").unwrap();
    assert_eq!((&stat["span"]["client"], &stat["error"]), (&json!(1), &json!("\"missing\" does not exist")));
    assert!(spritefs("completions bash", "").out.contains("--token-file"));
}

#[tokio::test(flavor = "multi_thread")]
async fn one_server_carries_500_clients() {
    let limit = rustix::process::getrlimit(rustix::process::Resource::Nofile);
    rustix::process::setrlimit(
        rustix::process::Resource::Nofile,
        rustix::process::Rlimit { current: limit.maximum, ..limit },
    )
    .unwrap();
    let folder = tempfile::tempdir().unwrap();
    let server = ServerProcess::start(folder.path(), "--lease 60s");
    let mut clients = Vec::new();
    for _ in 0..10 {
        clients
            .extend(join_all((0..50).map(|_| Client::connect(&server.address))).await.into_iter().map(Result::unwrap));
    }
    let write = async |(number, client): (usize, &Client)| {
        let file = client.create(number.to_string()).await?;
        file.write_at(0, &number.to_le_bytes()).await.and(file.close().await)
    };
    join_all(clients.iter().enumerate().map(write)).await.into_iter().for_each(Result::unwrap);
    let read_neighbours = async |(number, client): (usize, &Client)| {
        let neighbour = (number + 1) % 500;
        assert_eq!(
            client.open(neighbour.to_string()).await.unwrap().read_at(0, 9).await.unwrap(),
            neighbour.to_le_bytes()
        );
    };
    join_all(clients.iter().enumerate().map(read_neighbours)).await;
    assert_eq!(status_once(&server.address, |_| true).await["client_count"], 500);
}
