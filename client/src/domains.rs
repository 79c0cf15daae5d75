//! One tree on several servers. The prefix table sends a path to a server, which may send it on.
//!
//! Each server has a [`Client`] of its own, made when it is first needed, so one that is down holds up no other.

use futures::future::{BoxFuture, join_all};
use spritefs_common::text::quoted;
use spritefs_common::{Error, ErrorKind, Result};
use spritefs_proto::{Prefix, redirection};
use tokio::sync::OnceCell;

use crate::client::Client;

/// Each may be a symbolic link, of which Linux follows this many.
const MAX_REDIRECTIONS: usize = 40;

type Attach = Box<dyn Fn(Prefix) -> BoxFuture<'static, Result<Client>> + Send + Sync>;

pub struct Domains {
    /// The longest prefix first.
    table: Vec<(Prefix, OnceCell<Client>)>,
    attach: Attach,
}

/// What follows `prefix` in `path`, if it starts with it.
fn strip<'a>(mut path: &'a [u8], prefix: &str) -> Option<&'a [u8]> {
    for name in prefix.split('/').filter(|name| !name.is_empty()) {
        while let Some(rest) = path.strip_prefix(b"/").or_else(|| path.strip_prefix(b"./")) {
            path = rest;
        }
        path = path.strip_prefix(name.as_bytes()).filter(|rest| rest.is_empty() || rest.starts_with(b"/"))?;
    }
    Some(path)
}

impl Domains {
    /// `table` has an entry for `/`.
    pub fn new(mut table: Vec<Prefix>, attach: Attach) -> Domains {
        table.sort_by_key(|prefix| std::cmp::Reverse(prefix.path.len()));
        Domains { table: table.into_iter().map(|prefix| (prefix, OnceCell::new())).collect(), attach }
    }

    /// The client of the server that `path` seems to be on, and the path as that server knows it.
    pub async fn route(&self, path: &[u8]) -> Result<(Client, Vec<u8>)> {
        let found = self.table.iter().find_map(|(prefix, client)| Some((prefix, client, strip(path, &prefix.path)?)));
        let (prefix, client, rest) = found.ok_or_else(|| Error::unavailable("no server has the root"))?;
        let attached = client.get_or_try_init(|| (self.attach)(prefix.clone())).await.map_err(|error| {
            let kind = if error.kind() == ErrorKind::Disconnected { ErrorKind::Unavailable } else { error.kind() };
            Error::new(
                kind,
                format!("cannot attach to {}, which serves {}: {error}", prefix.address, quoted(&prefix.path)),
            )
        })?;
        Ok((attached.clone(), rest.to_vec()))
    }

    /// Runs `call` on the server that `path` leads to.
    pub async fn at<T, F: Future<Output = Result<T>>>(
        &self,
        path: &[u8],
        call: impl Fn(Client, Vec<u8>) -> F,
    ) -> Result<T> {
        let mut next = path.to_vec();
        for _ in 0..=MAX_REDIRECTIONS {
            let (client, rest) = self.route(&next).await?;
            match call(client, rest).await {
                Err(error) if error.kind() == ErrorKind::Elsewhere => next = redirection(&error),
                outcome => return outcome,
            }
        }
        Err(Error::new(ErrorKind::Loop, format!("{} leads through too many symbolic links", quoted(path))))
    }

    /// For a rename or a link, which one server must make alone.
    pub async fn between<F: Future<Output = Result<()>>>(
        &self,
        paths: [&[u8]; 2],
        call: impl Fn(Client, Vec<u8>, Vec<u8>) -> F,
    ) -> Result<()> {
        let [(one, from), (other, to)] = [self.route(paths[0]).await?, self.route(paths[1]).await?];
        if one.is_same_as(&other) {
            match call(one, from, to).await {
                Err(error) if error.kind() == ErrorKind::Elsewhere => {}
                outcome => return outcome,
            }
        }
        // A link on either way may lead back, and a redirection does not say which path it is for.
        let [(one, from), (other, to)] = [self.follow(paths[0]).await?, self.follow(paths[1]).await?];
        if one.is_same_as(&other) {
            match call(one, from, to).await {
                Err(error) if error.kind() == ErrorKind::Elsewhere => {}
                outcome => return outcome,
            }
        }
        let [from, to] = paths.map(quoted);
        Err(Error::new(
            ErrorKind::CrossServer,
            format!("{from} and {to} are on different servers; copy and remove instead"),
        ))
    }

    /// Where the last name of `path` is, or would be.
    async fn follow(&self, path: &[u8]) -> Result<(Client, Vec<u8>)> {
        let path = &path[..path.iter().rposition(|byte| *byte != b'/').map_or(0, |last| last + 1)];
        let (directory, name) = path.split_at(path.iter().rposition(|byte| *byte == b'/').map_or(0, |slash| slash + 1));
        let look = |client: Client, rest: Vec<u8>| async move {
            client.stat(&rest).await.map(|_| (client, [&rest, &b"/"[..], name].concat()))
        };
        self.at(&[directory, b"."].concat(), look).await
    }

    /// Those that have been needed so far.
    pub fn clients(&self) -> impl Iterator<Item = &Client> {
        self.table.iter().filter_map(|(_, client)| client.get())
    }

    /// From every server, whichever fail.
    pub async fn detach(&self) -> Result<()> {
        let outcomes = join_all(self.clients().map(Client::detach)).await;
        let errors: Vec<Error> = outcomes.into_iter().filter_map(Result::err).collect();
        let worst = errors.iter().map(Error::kind).min_by_key(|kind| *kind == ErrorKind::Conflict);
        worst.map_or(Ok(()), |kind| {
            Err(Error::new(kind, Vec::from_iter(errors.iter().map(Error::to_string)).join("\n")))
        })
    }
}
