//! A monitor on real sockets.

use std::io;
use std::net::TcpListener;
use std::sync::Arc;

use pandora_control::Dialer;
use pandora_control::io::{Runner, Secret};
use pandora_rdma::Bell;

use crate::store::Store;
use crate::{Monitor, Settings, Signals};

/// A monitor on a thread of its own. Dropping it stops it.
pub struct Server {
    signals: Arc<Signals>,
    _runner: Runner,
}

impl Server {
    /// Starts serving on `listener`.
    pub fn start(
        listener: TcpListener,
        settings: Settings,
        store: Box<dyn Store>,
        dialer: Arc<dyn Dialer>,
        secret: Option<Secret>,
    ) -> io::Result<Server> {
        let signals = Arc::new(Signals::default());
        let monitor = Monitor::new(settings, store, dialer, signals.clone());
        let runner =
            Runner::spawn("pandora-monitor", monitor, Some(listener), secret, Bell::new()?)?;
        Ok(Server { signals, _runner: runner })
    }

    /// What the monitor has to say to its process.
    pub fn signals(&self) -> &Signals {
        &self.signals
    }
}
