//! The library as its users meet it, on clusters inside the test's process. It is one binary because
//! linking is slow.

mod anomalies;
mod backup;
mod bad_input;
mod barriers;
mod bystanders;
mod cancel;
mod closing;
mod compaction;
mod contention;
mod cost;
mod damage;
mod fairness;
mod footprint;
mod full;
mod guest;
mod harness;
mod keys;
mod limits;
mod logs;
mod migrations;
mod model;
mod on_disk;
mod patience;
mod queues;
mod refilling;
mod released_folders;
mod reopening;
mod slow_disks;
mod snapshots;
mod space;
mod surprises;
mod tap;
mod timeouts;
mod turns;
