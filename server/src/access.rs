//! Tokens, and what each allows.

use std::path::Path;
use std::sync::Arc;

use ring::digest::{Digest, SHA256, digest};
use spritefs_common::text::quoted;
use spritefs_common::{Error, ErrorKind, Result, token_lines};
use spritefs_proto::{Claim, LeaseClaim, Level, OpenRequest, Request};
use subtle::ConstantTimeEq;

use crate::prefixes::{TreePath, tree_path};

/// What the bearer of one token may do. The default is everything.
#[derive(Debug, Default, PartialEq)]
pub struct Grant {
    /// Tells the token from the others. A session answers only to the one that began it.
    pub(crate) number: usize,
    pub(crate) read_only: bool,
    /// It is the bearer's root.
    pub(crate) subtree: TreePath,
}

pub fn denied(why: impl Into<String>) -> Error {
    Error::new(ErrorKind::Denied, why)
}

impl Grant {
    pub fn check_full(&self) -> Result<()> {
        let is_full = !self.read_only && self.subtree.is_empty();
        is_full.then_some(()).ok_or_else(|| denied("this needs a token that is neither read-only nor confined"))
    }

    /// Paths and file numbers are judged where they are used.
    pub(crate) fn check(&self, request: &mut Request) -> Result<()> {
        let may_write = |claim: &Claim| claim.dirty || !claim.write_handles.is_empty();
        let excludes_readers = |claim: &LeaseClaim| {
            claim.sole || claim.level() == Level::Write || claim.locks.iter().any(|lock| lock.exclusive)
        };
        let writes = match request {
            Request::Evict(_) => return self.check_full(),
            Request::Status(_) if !self.subtree.is_empty() => {
                return Err(denied("a confined token cannot see other clients"));
            }
            Request::Open(OpenRequest { write: true, .. } | OpenRequest { unchanged_since: Some(_), .. }) => true,
            Request::Reclaim(reclaim) => {
                // A higher version would outrank the last writer's claim.
                reclaim.claims.iter_mut().filter(|_| self.read_only).for_each(|claim| claim.version = 0);
                reclaim.claims.iter().any(may_write) || reclaim.leases.iter().any(excludes_readers)
            }
            Request::Lock(lock) => lock.locks.iter().any(|lock| lock.exclusive),
            other => other.changes_files(),
        };
        if writes && self.read_only { Err(denied("this token is read-only")) } else { Ok(()) }
    }
}

/// Only digests are kept, so that comparing takes the same time whatever a token's length.
pub struct Tokens(Vec<(Digest, Arc<Grant>)>);

impl Tokens {
    pub fn read(file: &Path) -> Result<Tokens> {
        let mut tokens = Tokens(Vec::new());
        for (number, token, options) in token_lines(file)? {
            let placed = |error: Error| error.at(format_args!("{}, line {number}", file.display()));
            if tokens.grant(token.as_bytes()).is_some() {
                return Err(placed(Error::invalid("the token is on an earlier line too; remove one")));
            }
            tokens
                .0
                .push((digest(&SHA256, token.as_bytes()), Arc::new(parse_grant(number, &options).map_err(placed)?)));
        }
        Ok(tokens)
    }

    pub fn grant(&self, token: &[u8]) -> Option<Arc<Grant>> {
        let offered = digest(&SHA256, token);
        let matches = self.0.iter().filter(|(known, _)| known.as_ref().ct_eq(offered.as_ref()).into());
        matches.fold(None, |_, (_, grant)| Some(grant.clone()))
    }
}

/// `subtree=` comes last and takes the rest of the line, since a path may have spaces.
fn parse_grant(number: usize, options: &str) -> Result<Grant> {
    let (words, subtree) = options.split_once("subtree=").unwrap_or((options, "/"));
    if !matches!(words.trim(), "" | "read-only")
        || subtree.split_whitespace().any(|word| word == "read-only" || word.starts_with('#'))
    {
        // The words may be the rest of a secret, so they are not repeated.
        return Err(Error::invalid(
            "write it as TOKEN [read-only] [subtree=/PATH], in that order and with nothing after",
        ));
    }
    let subtree = tree_path(subtree).map_err(|error| error.at(format_args!("subtree {}", quoted(subtree))))?;
    Ok(Grant { number, read_only: !words.trim().is_empty(), subtree })
}

/// Sessions and keys, which no client can work out from its own.
pub(crate) struct Secrets {
    key: ring::hmac::Key,
    drawn: u128,
}

impl Secrets {
    pub fn new(secret: &[u8], epoch: u64) -> Secrets {
        Secrets { key: ring::hmac::Key::new(ring::hmac::HMAC_SHA256, secret), drawn: u128::from(epoch) << 64 }
    }

    /// Never 0.
    pub fn draw(&mut self) -> u64 {
        self.drawn += 1;
        self.sign().max(1)
    }

    fn sign(&self) -> u64 {
        let tag = ring::hmac::sign(&self.key, &self.drawn.to_le_bytes());
        tag.as_ref().iter().take(8).fold(0, |word, byte| word << 8 | u64::from(*byte))
    }
}

pub(crate) fn signature(key: &[u8], number: u64) -> u64 {
    Secrets::new(key, number).sign()
}

/// From the kernel.
pub fn fresh_secret() -> Result<[u8; 32]> {
    let secret = ring::rand::generate(&ring::rand::SystemRandom::new());
    secret.map(|secret| secret.expose()).map_err(|_| Error::new(ErrorKind::Io, "the kernel gives no random bytes"))
}
