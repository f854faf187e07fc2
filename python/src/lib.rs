//! The native module of `pandora_db`. It sits on the library's dynamic layer, and has no protocol of its own.
//!
//! Whatever can wait is a future, which is polled with the GIL held and waited for without it. No thread of the
//! library ever takes the GIL.
#![forbid(unsafe_code)]

mod bell;
mod body;
mod call;
mod connection;
mod convert;
mod decorated;
mod error;
mod foreign;
mod queue;
mod reading;
mod slot;
mod store;
mod table;
mod transaction;

#[pyo3::pymodule(gil_used = true)]
mod _native {
    #[pymodule_export]
    use crate::bell::Bell;
    #[pymodule_export]
    use crate::call::Call;
    #[pymodule_export]
    use crate::connection::{Connection, connect};
    #[pymodule_export]
    use crate::decorated::Transactional;
    #[pymodule_export]
    use crate::foreign::{forget_threads, prepare_exit};
    #[pymodule_export]
    use crate::queue::{Lease, QueueBase};
    #[pymodule_export]
    use crate::reading::{Pages, View};
    #[pymodule_export]
    use crate::store::{Handle, Store};
    #[pymodule_export]
    use crate::table::TableBase;
    #[pymodule_export]
    use crate::transaction::{AsyncTransaction, BaseTransaction, Transaction};
}
