//! How a member reaches its cluster: over sockets, through a folder, or inside its own process.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::task::Waker;

use pandora_control::io::{Runner, Secret};
use pandora_control::{Actor, Dialer};
use pandora_memory_node::Connector;
use pandora_rdma::{Bell, verbs};

use crate::Options;
use crate::embedded::LocalNetwork;

pub(super) enum Route {
    Sockets(Bell, Option<Secret>),
    /// As a guest of the program that has it open.
    Folder(Bell, PathBuf),
    Local(LocalNetwork),
}

impl Route {
    pub(super) fn of(options: &Options, monitors: &[String]) -> io::Result<Route> {
        Ok(match (&options.local, monitors) {
            (Some(network), _) => Route::Local(network.clone()),
            (None, [dir]) if dir.starts_with('/') => Route::Folder(Bell::new()?, dir.into()),
            (None, _) => Route::Sockets(Bell::new()?, options.secret.clone()),
        })
    }

    pub(super) fn dialer(&self) -> io::Result<Arc<dyn Dialer>> {
        Ok(match self {
            Route::Sockets(_, secret) => {
                Arc::new(Connector::new(secret.clone(), verbs::Options::from_env()?))
            }
            Route::Folder(_, dir) => Arc::new(Connector::through(dir.clone())),
            Route::Local(network) => network.dialer.clone(),
        })
    }

    /// What has the member act.
    pub(super) fn waker(&self) -> Waker {
        match self {
            Route::Sockets(bell, _) | Route::Folder(bell, _) => bell.waker(),
            Route::Local(network) => network.hub.waker(),
        }
    }

    pub(super) fn run(self, member: impl Actor + Send + 'static) -> io::Result<Runner> {
        match self {
            Route::Sockets(bell, secret) => {
                Runner::spawn("pandora-member", member, None, secret, bell)
            }
            Route::Folder(bell, _) => Runner::spawn("pandora-member", member, None, None, bell),
            Route::Local(network) => Ok(network.hub.add(member, None)),
        }
    }
}
