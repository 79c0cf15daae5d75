//! Asking servers for the prefix table, which says which server has which part of the tree.

use std::sync::Arc;

use spritefs_common::text::quoted;
use spritefs_common::{Error, Result};
use spritefs_proto::{Prefix, PrefixesRequest, WireMeter};

use super::credentials::{Credentials, check_address};
use super::grpc::Grpc;

/// The table, from the first of the comma-separated `addresses` that answers. That server keeps the address that
/// worked.
pub async fn learn_prefixes(addresses: &str, credentials: &Credentials, meter: &Arc<WireMeter>) -> Result<Vec<Prefix>> {
    addresses.split(',').try_for_each(check_address)?;
    let mut failure = Error::invalid("no server was named");
    for address in addresses.split(',') {
        match Grpc::new(address, credentials, meter.clone())?.ask(PrefixesRequest::default()).await {
            Ok(mut table) if table.prefixes.iter().any(|prefix| prefix.path == "/") => {
                table
                    .prefixes
                    .iter_mut()
                    .filter(|prefix| prefix.is_here)
                    .for_each(|prefix| prefix.address = address.into());
                return Ok(table.prefixes);
            }
            Ok(_) => failure = Error::unavailable(format!("{address} knows no server for /")),
            Err(error) => failure = error,
        }
    }
    Err(failure)
}

/// Fails unless the server agrees that it has `prefix`. Two that both took one for theirs would split the tree.
pub async fn check_domain(server: &Grpc, prefix: &Prefix) -> Result<()> {
    let table = server.ask(PrefixesRequest::default()).await?.prefixes;
    if table.iter().any(|theirs| theirs.is_here && theirs.path == prefix.path) {
        return Ok(());
    }
    Err(Error::invalid(format!(
        "{} does not take {} for its own; give every server the same --prefix, and each its own --domain",
        prefix.address,
        quoted(&prefix.path)
    )))
}
