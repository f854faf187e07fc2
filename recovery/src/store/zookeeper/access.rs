//! Who may use a cluster's znodes.

use zookeeper_client::{Acl, AuthId, Permission};

use super::Trouble;
use super::session::Session;

/// Whether a znode grants anything to everybody.
pub(super) fn is_open(session: &Session, path: &str) -> Result<bool, Trouble> {
    Ok(grants(session, path)?.iter().any(|grant| grant.scheme() == "world"))
}

/// Whether a znode was closed by somebody who logged in.
pub(super) fn needs_login(session: &Session, path: &str) -> Result<bool, Trouble> {
    let grants = grants(session, path)?;
    let has = |scheme| grants.iter().any(|grant| grant.scheme() == scheme);
    Ok(!has("world") && (has("digest") || has("sasl")))
}

/// If this session has a login, closes those of the cluster's znodes that are open to everybody.
/// What an operator has granted to particular users stays.
pub(super) fn close_to_others(session: &Session) -> Result<(), Trouble> {
    if !session.has_login() {
        return Ok(());
    }
    let mut paths = Vec::from(["monitors", "view", "chunks"].map(|name| session.path(name)));
    paths.extend(session.children(&session.path("chunks"))?);
    // The right to delete a znode is its parent's to give.
    paths.push(session.root().into());
    for path in paths {
        let (open, mut kept): (Vec<_>, Vec<_>) =
            grants(session, &path)?.into_iter().partition(|grant| grant.scheme() == "world");
        if !open.is_empty() {
            kept.push(Acl::new(Permission::ALL, AuthId::authed()));
            session.wait_if_present(session.client().set_acl(&path, &kept, None))?;
            tracing::info!("the znode {path} was open to all, and is now closed to others");
        }
    }
    Ok(())
}

fn grants(session: &Session, path: &str) -> Result<Vec<Acl>, Trouble> {
    let found = session.wait_if_present(session.client().get_acl(path))?;
    Ok(found.map(|(grants, _)| grants).unwrap_or_default())
}
