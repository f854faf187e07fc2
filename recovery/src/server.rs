//! A monitor on real sockets.

use std::io;
use std::net::TcpListener;
use std::sync::Arc;

use pandora_control::Dialer;
use pandora_control::io::{Runner, Secret};
use pandora_rdma::Bell;

use crate::store::Store;
use crate::{Monitor, Settings, Signals};

/// A monitor running on a thread of its own. Dropping it stops the monitor and closes its store.
pub struct Server {
    runner: Runner,
    signals: Arc<Signals>,
}

impl Server {
    /// Starts a monitor that serves whoever reaches `listener` and knows `secret`.
    pub fn start(
        listener: TcpListener,
        settings: Settings,
        store: Box<dyn Store>,
        dialer: Arc<dyn Dialer>,
        secret: Option<Secret>,
    ) -> io::Result<Server> {
        let signals = Arc::<Signals>::default();
        let monitor = Monitor::new(settings, store, dialer, signals.clone());
        let runner =
            Runner::spawn("pandora-monitor", monitor, Some(listener), secret, Bell::new()?)?;
        Ok(Server { runner, signals })
    }

    /// What the monitor has to tell the process around it.
    pub fn signals(&self) -> &Arc<Signals> {
        &self.signals
    }

    /// Why the monitor has stopped, if it has.
    pub fn failure(&self) -> Option<String> {
        let stopped = self.runner.is_finished();
        self.signals.failure().or_else(|| stopped.then(|| "the monitor's thread has ended".into()))
    }
}
