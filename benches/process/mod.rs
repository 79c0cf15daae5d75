//! A server in a process of its own, for as long as a benchmark needs it.

use std::error::Error;
use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

pub type Result<T> = std::result::Result<T, Box<dyn Error>>;

pub struct Server {
    pub child: Child,
    pub address: String,
}

impl Server {
    pub fn spritefs(store: &std::path::Path, flags: &[&str]) -> Result<Server> {
        let mut command = Command::new(env!("CARGO_BIN_EXE_spritefs"));
        Server::start(command.args(["serve", "--listen", "127.0.0.1:0"]).args(flags).arg("--data").arg(store))
    }

    /// The command logs where it is listening.
    pub fn start(command: &mut Command) -> Result<Server> {
        let mut server = Server { child: command.stderr(Stdio::piped()).spawn()?, address: String::new() };
        let mut log =
            BufReader::new(server.child.stderr.take().ok_or("no log")?).lines().map_while(std::io::Result::ok);
        server.address =
            log.find_map(|line| Some(line.split_once("listening on ")?.1.to_owned())).ok_or("no server")?;
        std::thread::spawn(move || log.for_each(|line| eprintln!("{line}")));
        Ok(server)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        _ = self.child.kill().and(self.child.wait());
    }
}
