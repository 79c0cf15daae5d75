//! Replays through agents, and in real time.

use std::path::Path;
use std::time::Duration;

use serde_json::Value;

use crate::breakdowns::assert_sums;
use crate::support::{ServerProcess, free_address, spritefs, spritefs_in, trace_of};

fn generate(folder: &Path) {
    assert_eq!(spritefs_in(folder, "trace generate --clients 4 --duration 6m -o t.csv", b"").code, 0);
}

fn replay(folder: &Path, flags: &str) -> Vec<Value> {
    spritefs_in(folder, &format!("replay t.csv --json {flags}"), b"").json()["runs"].as_array().unwrap().clone()
}

/// The answer to a callback may be counted just before a boundary or just after, so round trips are left out.
fn bytes_by(run: &Value) -> Vec<[&Value; 2]> {
    let lists = run["by"].as_object().into_iter().flat_map(|by| by.values());
    lists.flat_map(|list| list.as_array().unwrap()).map(|row| [&row["key"], &row["why"]]).collect()
}

#[test]
fn agents_count_what_a_direct_replay_does() {
    let folder = tempfile::tempdir().unwrap();
    generate(folder.path());
    let nvram = folder.path().join("nvram");
    let agents = [format!("--nvram-dir {}", nvram.display()), String::new()]
        .map(|flags| ServerProcess::agent("127.0.0.1:0", &flags));
    for flags in [
        "--cache 512K --nvram 64K",
        "--policy delayed --consistency sprite,lease,nfs --by time,client,file,directory --warm-up 1m",
        "--policy unified --replacement omniscient --nvram 64K --memory 6M --prefetch auto",
    ] {
        let through_agents =
            replay(folder.path(), &format!("{flags} --agents {},{}", agents[0].address, agents[1].address));
        for (direct, remote) in replay(folder.path(), flags).iter().zip(&through_agents) {
            for key in ["app", "to_server", "from_server", "absorbed", "cache", "round_trips", "verified"] {
                assert_eq!(direct[key], remote[key], "{key} under {}", direct["config"]);
            }
            assert_eq!((&direct["stale"], bytes_by(direct)), (&remote["stale"], bytes_by(remote)));
            let [one, other] = [0, 1].map(|agent| remote["agents"][agent]["to_server"].as_u64().unwrap());
            assert!(one > 0 && other > 0 && remote["wire"]["to_server"] == one + other);
        }
    }
    assert_eq!(nvram.read_dir().unwrap().count(), 0);
    assert!(agents.map(ServerProcess::stop).iter().all(|status| status.success()));
}

#[test]
fn a_pool_adds_the_agents_that_are_not_named() {
    let folder = tempfile::tempdir().unwrap();
    generate(folder.path());
    let agents = [(); 2].map(|()| ServerProcess::agent("127.0.0.1:0", ""));
    let [named, pooled] = [0, 1].map(|agent| &agents[agent].address);
    for (pool, expected) in [(pooled, vec![named, pooled]), (named, vec![named])] {
        let run = replay(folder.path(), &format!("--policy delayed --agents {named} --agent-pool {pool}")).remove(0);
        let busy = run["agents"].as_array().unwrap().iter().filter(|agent| agent["to_server"].as_u64() > Some(0));
        assert_eq!(busy.map(|agent| agent["address"].as_str().unwrap()).collect::<Vec<_>>(), expected);
    }
}

#[test]
fn clients_side_by_side_still_have_every_read_checked() {
    let folder = tempfile::tempdir().unwrap();
    generate(folder.path());
    let (agent, lockstep) =
        (ServerProcess::agent("127.0.0.1:0", ""), replay(folder.path(), "--policy delayed").remove(0));
    for route in ["--transport grpc".into(), format!("--agents {}", agent.address)] {
        let run =
            replay(folder.path(), &format!("--policy delayed --speed 100000 --by time,client,file {route}")).remove(0);
        assert_sums(&run);
        assert_eq!((&run["app"], &run["verified"]), (&lockstep["app"], &lockstep["verified"]));
        let latency = |name| run["pace"]["latency_seconds"][name].as_f64().unwrap();
        assert!(
            run["pace"]["operations"].as_u64() > Some(1000) && 0.0 < latency("p50") && latency("p50") <= latency("p99")
        );
    }
    // A trace that pauses still has its timer fire.
    let timed = &spritefs("replay cases/dies-young.csv --policy delayed --speed 200 --json", "").json()["runs"][0];
    assert_eq!(
        timed["to_server"],
        spritefs("replay cases/dies-young.csv --policy delayed --json", "").json()["runs"][0]["to_server"]
    );
}

/// Kills the agent whenever it has done some more of the trace, until `kills` are done. Returns the run.
fn replay_while_killing(policy: &str, kills: usize) -> Value {
    let (folder, [address, metrics]) = (tempfile::tempdir().unwrap(), [(); 2].map(|()| free_address()));
    generate(folder.path());
    let server = ServerProcess::start(&folder.path().join("store"), "--lease 2s");
    let start = || {
        ServerProcess::agent(
            &address,
            &format!("--metrics {metrics} --nvram-dir {}", folder.path().join("nvram").display()),
        )
    };
    let mut agent = start();
    std::thread::scope(|scope| {
        let replaying = scope.spawn(|| {
            replay(
                folder.path(),
                &format!("--policy {policy} --by time,file --server {} --agents {address}", server.address),
            )
        });
        for _ in 0..kills {
            while crate::support::metric(&metrics, "spritefs_client_call_seconds_count{call=\"write\"}") < 10.0 {
                assert!(!replaying.is_finished(), "the trace is too short for the kills");
                std::thread::sleep(Duration::from_millis(2));
            }
            drop(agent);
            agent = start();
        }
        let run = replaying.join().unwrap().remove(0);
        drop(agent);
        run
    })
}

#[test]
fn an_nvram_client_goes_on_where_it_was_killed() {
    let run = replay_while_killing("unified", 4);
    assert!(run["restarts"].as_u64() >= Some(4) && run["verified"]["mismatches"] == 0, "{run}");
    assert_sums(&run);
}

#[test]
fn a_run_whose_volatile_client_was_killed_is_made_again() {
    let run = replay_while_killing("delayed", 1);
    assert_eq!((&run["restarts"], &run["verified"]["mismatches"]), (&0.into(), &0.into()));
}

/// A busy machine can only make a link slower. tests/cluster/shape.sh checks how close it comes.
#[test]
fn a_shaped_link_is_no_faster_than_it_was_asked_to_be() {
    let agent = ServerProcess::agent("127.0.0.1:0", "");
    for route in [String::new(), format!("--agents {}", agent.address)] {
        let pace = |rows: &str, flags: &str| {
            let command = format!("replay - --json --speed 1000 --shape --rtt 20ms --bandwidth 10Mbit {flags} {route}");
            spritefs(&command, trace_of(rows)).json()["runs"][0]["pace"].take()
        };
        let seconds = |pace: Value, name: &str| pace["latency_seconds"][name].as_f64().unwrap();
        assert!(seconds(pace("0,a,1,stat,/x,,, 0,a,1,stat,/y,,,", "--policy delayed"), "p50") >= 0.020);
        for (op, flags) in [("read", "--policy delayed"), ("write", "--policy no-cache"), ("read", "--consistency nfs")]
        {
            assert!(seconds(pace(&format!("0,a,1,{op},/f,0,250000,"), flags), "max") >= 0.2, "{op} {flags}");
        }
    }
}

#[test]
fn a_server_is_not_taken_for_an_agent() {
    let folder = tempfile::tempdir().unwrap();
    let server = ServerProcess::start(folder.path(), "");
    spritefs(&format!("replay cases/fsync.csv --agents {}", server.address), "").assert_fails(2, &["does not serve"]);
}
