//! Several servers under one tree.

use std::fs;
use std::sync::Arc;

use spritefs::{Client, ErrorKind, Options};
use spritefs_client::transport::Grpc;
use spritefs_client::{ClientConfig, Policy};
use tempfile::TempDir;

use crate::support::{ServerProcess, free_address, spritefs};

/// Of `/` and of `/home/users`.
fn start(more_flags: impl Fn(&std::path::Path) -> String) -> (TempDir, [ServerProcess; 2]) {
    let (folder, [top, users]) = (tempfile::tempdir().unwrap(), [(); 2].map(|()| free_address()));
    let table = format!("--prefix /={top},/home/users={users} {}", more_flags(folder.path()));
    let top = ServerProcess::start_on(&top, &folder.path().join("top"), &table);
    let users = ServerProcess::start_on(&users, &folder.path().join("users"), &format!("{table} --domain /home/users"));
    (folder, [top, users])
}

async fn write(client: &Client, path: &str, data: &[u8]) {
    let file = client.create(path).await.unwrap();
    file.write_at(0, data).await.and(file.sync().await).and(file.close().await).unwrap();
}

async fn read(client: &Client, path: &str) -> Result<Vec<u8>, ErrorKind> {
    let file = client.open(path).await.map_err(|error| error.kind())?;
    let data = file.read_at(0, 99).await.unwrap();
    Ok(file.close().await.map(|()| data).unwrap())
}

async fn one_server(server: &ServerProcess) -> spritefs_client::Client {
    let transport = Arc::new(Grpc::new(&server.address, &Default::default(), Arc::default()).unwrap());
    spritefs_client::Client::attach(transport, ClientConfig::new("plain", Policy::NoCache)).await.unwrap()
}

#[tokio::test]
async fn paths_cross_servers_and_renames_do_not() {
    let (_folder, [top, users]) = start(|_| String::new());
    let (one, other) = (Client::connect(&top.address).await.unwrap(), Client::connect(&users.address).await.unwrap());
    write(&one, "/home/users/u", b"user").await;
    write(&other, "/home/t", b"top").await;
    assert_eq!(other.list("/home").await.unwrap(), [b"t".to_vec(), b"users".to_vec()]);
    let [on_top, on_users] = [one_server(&top).await, one_server(&users).await];
    assert_eq!(on_users.list("/").await.unwrap()[0].name, "u");
    on_top.symlink("home/users", "in").await.unwrap();
    on_users.symlink("/home", "out").await.unwrap();
    on_top.symlink("/home/users/loop", "loop").await.unwrap();
    on_users.symlink("/loop", "loop").await.unwrap();

    for path in ["/home/users/../t", "/in/out/t", "home/./users/out/users/../../home/t"] {
        assert_eq!(read(&one, path).await.unwrap(), b"top", "{path}");
    }
    assert_eq!(
        (read(&other, "/home/../in/u").await.unwrap(), read(&one, "/loop").await),
        (b"user".into(), Err(ErrorKind::Loop))
    );
    for (from, to) in [("/home/t", "/home/users/t"), ("/home/t", "/in/t"), ("/in/u", "/u"), ("/home", "/elsewhere")] {
        assert_eq!(one.rename(from, to).await.unwrap_err().kind(), ErrorKind::CrossServer, "{from} to {to}");
    }
    one.rename("/in/u", "/home/users/v").await.unwrap();
    one.rename("/home/users/out/t", "/t").await.unwrap();
    assert!(one.remove_directory("/home/users").await.is_err());
}

#[tokio::test]
async fn a_server_that_is_down_leaves_the_others_files_usable() {
    let (_folder, [top, users]) = start(|_| String::new());
    let both = format!("{},{}", top.address, users.address);
    assert_eq!(spritefs(&format!("status {both} --json"), "").json()["servers"][1]["prefix"], "/home/users");
    drop(top);
    let client = Client::connect(&both).await.unwrap();
    write(&client, "/home/users/u", b"user").await;
    assert_eq!(
        (read(&client, "/t").await, read(&client, "/home/users/u").await),
        (Err(ErrorKind::Unavailable), Ok(b"user".into()))
    );
    client.disconnect().await.unwrap();
    spritefs(&format!("status {both}"), "").assert_fails(1, &["1 of 2 servers"]);
    assert!(spritefs(&format!("replay cases/fsync.csv --server {both}"), "").out.ends_with("no mismatch.\n"));
}

#[tokio::test]
async fn a_confined_token_sees_the_servers_in_its_subtree_and_each_has_its_own_nvram_file() {
    let (folder, [top, users]) = start(|folder| {
        fs::write(folder.join("tokens"), "home subtree=/home\nusers subtree=/home/users").unwrap();
        format!("--token-file {}", folder.join("tokens").display())
    });
    fs::write(folder.path().join("users-token"), "users").unwrap();
    let options =
        Options::default().token_file(folder.path().join("tokens")).nvram(folder.path().join("nvram"), 65_536);
    let home = options.connect(&users.address).await.unwrap();
    write(&home, "/users/u", b"user").await;
    write(&home, "/users/../../../t", b"top").await;
    assert_eq!(home.list("/").await.unwrap(), [b"t".to_vec(), b"users".to_vec()]);
    assert!(folder.path().join("nvram").exists() && folder.path().join("nvram@users").exists());
    let inner = Options::default().token_file(folder.path().join("users-token")).connect(&top.address).await.unwrap();
    assert_eq!(
        (read(&inner, "/../u").await.unwrap(), read(&inner, "../t").await),
        (b"user".into(), Err(ErrorKind::NotFound))
    );
}

#[tokio::test]
async fn a_prefix_that_would_hide_files_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    let server = ServerProcess::start(folder.path(), "");
    let client = Client::connect(&server.address).await.unwrap();
    client.make_directory("a").await.unwrap();
    write(&client, "a/f", b"").await;
    server.stop();
    let serve =
        |flags: &str| spritefs(&format!("serve --listen 127.0.0.1:0 --data {} {flags}", folder.path().display()), "");
    serve("--prefix /=127.0.0.1:1,/a=127.0.0.1:2").assert_fails(2, &["has files in /a"]);
    serve("--prefix /a=127.0.0.1:2").assert_fails(2, &["add --prefix /="]);
    serve("--prefix /=127.0.0.1:1,/b=127.0.0.1:0").assert_fails(2, &["add --domain /b"]);
    serve("--domain /a").assert_fails(2, &["add --prefix /a="]);
}

#[tokio::test]
async fn a_server_that_takes_anothers_prefix_for_its_own_is_not_used() {
    let (folder, address) = (tempfile::tempdir().unwrap(), free_address());
    let other = ServerProcess::start(&folder.path().join("other"), "");
    let top = ServerProcess::start_on(
        &address,
        &folder.path().join("top"),
        &format!("--prefix /={address},/b={}", other.address),
    );
    let error = Client::connect(&top.address).await.unwrap().make_directory("/b/d").await.unwrap_err();
    assert!(error.to_string().contains("its own --domain"), "{error}");
    assert!(spritefs(&format!("status {address}"), "").out.contains("its own --domain"));
}
