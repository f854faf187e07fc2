//! What is shown on standard error meanwhile. Off a terminal, that is only whole lines.

use std::fmt::Display;
use std::io::Write;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::report::amount;

/// Writes a line. A closed standard error is no reason to stop.
pub fn say(line: impl Display) {
    let _ = writeln!(std::io::stderr(), "{line}");
}

/// A line that changes, and is gone when this is dropped.
pub struct Progress {
    bar: ProgressBar,
    said_s: u64,
}

impl Progress {
    fn new(template: &str, message: &'static str, steps: u64) -> Progress {
        let style = ProgressStyle::with_template(template).expect("the template is well formed");
        let bar = ProgressBar::new(steps).with_style(style).with_message(message);
        Progress { bar: bar.with_finish(ProgressFinish::AndClear), said_s: 0 }
    }

    pub fn bar(message: &'static str, steps: u64) -> Progress {
        Progress::new("{msg} {bar:40} {percent}%, {eta} left", message, steps)
    }

    pub fn spinner(message: &'static str) -> Progress {
        let progress = Progress::new("{msg} {spinner}", message, 0);
        progress.bar.enable_steady_tick(Duration::from_millis(100));
        progress
    }

    pub fn live() -> Progress {
        let progress = Progress::new("{msg}", "warming up", 0);
        progress.bar.tick();
        progress
    }

    pub fn advance(&self) {
        self.bar.inc(1);
    }

    /// Shows the rate over the second before `elapsed`, given the commits of each millisecond.
    pub fn throughput(&mut self, elapsed: Duration, committed: impl Fn(usize) -> u64) {
        let now_ms = elapsed.as_millis() as usize;
        let is_news = !self.bar.is_hidden() || elapsed.as_secs() > self.said_s;
        if now_ms > 0 && is_news {
            let recent = now_ms.saturating_sub(1000)..now_ms;
            let rate =
                1e3 * recent.clone().map(committed).sum::<u64>() as f64 / recent.len() as f64;
            let line = format!("{:5.1} s {:>12} committed/s", elapsed.as_secs_f64(), amount(rate));
            if self.bar.is_hidden() {
                say(line)
            } else {
                self.bar.set_message(line)
            }
            self.said_s = elapsed.as_secs();
        }
    }
}
