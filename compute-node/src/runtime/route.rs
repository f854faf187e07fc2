//! How a member reaches its cluster: over sockets, or inside its own process.

use std::io;
use std::sync::Arc;
use std::task::Waker;

use pandora_control::Dialer;
use pandora_control::io::{Runner, Secret};
use pandora_memory_node::Connector;
use pandora_rdma::{Bell, verbs};

use crate::Options;
use crate::embedded::LocalNetwork;
use crate::member::Member;

pub(super) enum Route {
    Sockets(Bell, Option<Secret>),
    Local(LocalNetwork),
}

impl Route {
    pub(super) fn of(options: &Options) -> io::Result<Route> {
        Ok(match &options.local {
            Some(network) => Route::Local(network.clone()),
            None => Route::Sockets(Bell::new()?, options.secret.clone()),
        })
    }

    pub(super) fn dialer(&self) -> io::Result<Arc<dyn Dialer>> {
        Ok(match self {
            Route::Sockets(_, secret) => {
                Arc::new(Connector::new(secret.clone(), verbs::Options::from_env()?))
            }
            Route::Local(network) => network.dialer.clone(),
        })
    }

    /// What has the member act.
    pub(super) fn waker(&self) -> Waker {
        match self {
            Route::Sockets(bell, _) => bell.waker(),
            Route::Local(network) => network.hub.waker(),
        }
    }

    pub(super) fn run(self, member: Member) -> io::Result<Runner> {
        match self {
            Route::Sockets(bell, secret) => {
                Runner::spawn("pandora-member", member, None, secret, bell)
            }
            Route::Local(network) => Ok(network.hub.add(member, None)),
        }
    }
}
