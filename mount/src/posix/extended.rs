//! Extended attributes. Only the kinds that the kernel attaches no meaning to are stored.

use bytes::Bytes;
use fuser::Errno;
use spritefs_common::ErrorKind;
use spritefs_proto::{ExtendedChange, SetAttributesRequest};

use super::{commands, nodes};
use crate::caller::Caller;
use crate::context::Context;
use crate::failure::Outcome;
use crate::{NodeId, control};

const FOR_ROOT: &[u8] = b"trusted.";

fn is_stored(name: &[u8]) -> bool {
    name.starts_with(b"user.") || name.starts_with(FOR_ROOT)
}

pub async fn get(cx: &Context, node: NodeId, name: &[u8]) -> Outcome<Bytes> {
    if let Some(command) = name.strip_prefix(control::PREFIX.as_bytes()) {
        return commands::obey(cx, node, command).await;
    } else if !is_stored(name) {
        return Err(Errno::EOPNOTSUPP.into());
    }
    let all = nodes::stat(cx, &cx.tree.locate(node)).await?.extended;
    Ok(all.into_iter().find(|attribute| attribute.name == name).ok_or(Errno::ENODATA)?.value)
}

/// Each ends in a zero byte.
pub async fn list(cx: &Context, caller: Caller, node: NodeId) -> Outcome<Bytes> {
    let all = nodes::stat(cx, &cx.tree.locate(node)).await?.extended;
    let names = all.iter().map(|attribute| &attribute.name);
    let visible = names.filter(|name| is_stored(name) && (caller.user == 0 || !name.starts_with(FOR_ROOT)));
    Ok(visible.flat_map(|name| name.iter().copied().chain([0])).collect())
}

pub async fn change(cx: &Context, node: NodeId, change: ExtendedChange) -> Outcome<()> {
    if !is_stored(&change.name) {
        return Err(Errno::EOPNOTSUPP.into());
    }
    let changes = SetAttributesRequest { extended: Some(change), ..SetAttributesRequest::default() };
    match nodes::set_attributes(cx, &cx.tree.locate(node), changes).await {
        Err(error) if error.kind() == ErrorKind::NotFound => Err(Errno::ENODATA.into()),
        changed => Ok(changed?),
    }
}
