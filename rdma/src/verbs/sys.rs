//! The part of `<infiniband/verbs.h>` that we use, and the library behind it. It is loaded at run
//! time, so that one binary builds and starts on hosts that lack it.

use std::ffi::{c_char, c_int, c_uint, c_void};
use std::io;
use std::sync::OnceLock;

use super::unsupported;

/// Declares constants, and lists them for the test against the header.
macro_rules! constants {
    ($($name:ident: $type:ty = $value:expr;)*) => {
        $(pub const $name: $type = $value;)*

        #[cfg(test)]
        fn constant_claims() -> Vec<String> {
            vec![$(format!("IBV_{} == {}", stringify!($name), $name)),*]
        }
    };
}

/// Declares types, and lists their layouts for the test against the header. `==` marks a whole
/// type, and `<=` the start of one. A field whose name begins with `_` stands for some that we skip.
macro_rules! types {
    ($($kind:ident $name:ident $size:tt $c:literal { $($field:ident: $type:ty),* $(,)? })*) => {
        $(
            #[repr(C)]
            #[derive(Clone, Copy)]
            pub $kind $name { $(pub $field: $type),* }

            impl Default for $name {
                fn default() -> $name {
                    // SAFETY: the fields are integers, raw pointers and optional functions.
                    unsafe { std::mem::zeroed() }
                }
            }
        )*

        #[cfg(test)]
        fn layout_claims() -> Vec<String> {
            let mut claims = Vec::new();
            $(
                claims.push(format!("{} {} sizeof({})", size_of::<$name>(), stringify!($size), $c));
                $(if !stringify!($field).starts_with('_') {
                    let (field, offset) = (stringify!($field), std::mem::offset_of!($name, $field));
                    claims.push(format!("offsetof({}, {field}) == {offset}", $c));
                    claims.push(format!("sizeof((({} *)0)->{field}) == {}", $c, size_of::<$type>()));
                })*
            )*
            claims
        }
    };
}

/// Declares the library's entry points.
macro_rules! functions {
    ($($name:ident($($argument:ty),*) $(-> $result:ty)?;)*) => {
        pub struct Library {
            $(pub $name: unsafe extern "C" fn($($argument),*) $(-> $result)?,)*
            code: libloading::Library,
        }

        impl Library {
            fn open(file: &str) -> Result<Library, libloading::Error> {
                // SAFETY: libibverbs is fit to be loaded at any time, and each symbol has the type
                // that the header gives it. The pointers live no longer than `code`.
                unsafe {
                    let code = libloading::Library::new(file)?;
                    Ok(Library { $($name: *code.get(stringify!($name).as_bytes())?,)* code })
                }
            }
        }
    };
}

constants! {
    ACCESS_LOCAL_WRITE: c_uint = 1;
    ACCESS_REMOTE_WRITE: c_uint = 1 << 1;
    ACCESS_REMOTE_READ: c_uint = 1 << 2;
    ACCESS_REMOTE_ATOMIC: c_uint = 1 << 3;
    ATOMIC_NONE: c_uint = 0;
    FORK_UNNEEDED: c_uint = 2;
    GID_TYPE_IB: u32 = 0;
    GID_TYPE_ROCE_V1: u32 = 1;
    PORT_ACTIVE: c_uint = 4;
    QPF_GRH_REQUIRED: u8 = 1;
    QPT_RC: c_uint = 2;
    QPS_RESET: c_uint = 0;
    QPS_INIT: c_uint = 1;
    QPS_RTR: c_uint = 2;
    QPS_RTS: c_uint = 3;
    QPS_ERR: c_uint = 6;
    QP_STATE: c_int = 1;
    QP_ACCESS_FLAGS: c_int = 1 << 3;
    QP_PKEY_INDEX: c_int = 1 << 4;
    QP_PORT: c_int = 1 << 5;
    QP_AV: c_int = 1 << 7;
    QP_PATH_MTU: c_int = 1 << 8;
    QP_TIMEOUT: c_int = 1 << 9;
    QP_RETRY_CNT: c_int = 1 << 10;
    QP_RNR_RETRY: c_int = 1 << 11;
    QP_RQ_PSN: c_int = 1 << 12;
    QP_MAX_QP_RD_ATOMIC: c_int = 1 << 13;
    QP_MIN_RNR_TIMER: c_int = 1 << 15;
    QP_SQ_PSN: c_int = 1 << 16;
    QP_MAX_DEST_RD_ATOMIC: c_int = 1 << 17;
    QP_DEST_QPN: c_int = 1 << 20;
    WR_RDMA_WRITE: c_uint = 0;
    WR_RDMA_READ: c_uint = 4;
    WR_ATOMIC_CMP_AND_SWP: c_uint = 5;
    SEND_SIGNALED: c_uint = 1 << 1;
    SEND_INLINE: c_uint = 1 << 3;
    WC_SUCCESS: c_uint = 0;
    WC_RETRY_EXC_ERR: c_uint = 12;
}

type PollCq = unsafe extern "C" fn(*mut Cq, c_int, *mut Wc) -> c_int;
type ReqNotifyCq = unsafe extern "C" fn(*mut Cq, c_int) -> c_int;
type PostSend = unsafe extern "C" fn(*mut Qp, *mut SendWr, *mut *mut SendWr) -> c_int;

types! {
    struct Context <= "struct ibv_context" {
        device: *mut c_void, ops: ContextOps, _descriptors: [c_int; 2], num_comp_vectors: c_int,
    }
    struct ContextOps == "struct ibv_context_ops" {
        _before: [usize; 11], poll_cq: Option<PollCq>, req_notify_cq: Option<ReqNotifyCq>,
        _between: [usize; 12], post_send: Option<PostSend>, _after: [usize; 6],
    }
    struct DeviceAttr == "struct ibv_device_attr" {
        _identity: [u64; 12], vendor_id: u32, _part: [u32; 2], max_qp: c_int, max_qp_wr: c_int,
        _queues: [c_int; 7], max_qp_rd_atom: c_int, _responder: [c_int; 2],
        max_qp_init_rd_atom: c_int, max_ee_init_rd_atom: c_int, atomic_cap: c_uint,
        _others: [c_int; 14], max_pkeys: u16, local_ca_ack_delay: u8, phys_port_cnt: u8,
    }
    // Newer headers add fields, which the exported `ibv_query_port` never fills.
    struct PortAttr <= "struct ibv_port_attr" {
        state: c_uint, max_mtu: c_uint, active_mtu: c_uint, _counts: [u32; 5], pkey_tbl_len: u16,
        lid: u16, _link: [u8; 11], flags: u8, port_cap_flags2: u16,
    }
    struct Gid == "union ibv_gid" { raw: [u8; 16], _alignment: [u64; 0] }
    struct GidEntry == "struct ibv_gid_entry" {
        gid: Gid, gid_index: u32, port_num: u32, gid_type: u32, ndev_ifindex: u32,
    }
    struct Pd <= "struct ibv_pd" { context: *mut Context }
    struct Mr == "struct ibv_mr" {
        context: *mut Context, pd: *mut Pd, addr: *mut c_void, length: usize, handle: u32,
        lkey: u32, rkey: u32,
    }
    struct CompChannel <= "struct ibv_comp_channel" { context: *mut Context, fd: c_int }
    struct Cq <= "struct ibv_cq" { context: *mut Context }
    struct Qp <= "struct ibv_qp" { _owners: [usize; 6], handle: u32, qp_num: u32 }
    struct QpCap == "struct ibv_qp_cap" {
        max_send_wr: u32, max_recv_wr: u32, max_send_sge: u32, max_recv_sge: u32,
        max_inline_data: u32,
    }
    struct QpInitAttr == "struct ibv_qp_init_attr" {
        qp_context: *mut c_void, send_cq: *mut Cq, recv_cq: *mut Cq, srq: *mut c_void, cap: QpCap,
        qp_type: c_uint, sq_sig_all: c_int,
    }
    struct GlobalRoute == "struct ibv_global_route" {
        dgid: Gid, flow_label: u32, sgid_index: u8, hop_limit: u8, traffic_class: u8,
    }
    struct AhAttr == "struct ibv_ah_attr" {
        grh: GlobalRoute, dlid: u16, sl: u8, src_path_bits: u8, static_rate: u8, is_global: u8,
        port_num: u8,
    }
    struct QpAttr == "struct ibv_qp_attr" {
        qp_state: c_uint, cur_qp_state: c_uint, path_mtu: c_uint, path_mig_state: c_uint,
        qkey: u32, rq_psn: u32, sq_psn: u32, dest_qp_num: u32, qp_access_flags: c_uint, cap: QpCap,
        ah_attr: AhAttr, alt_ah_attr: AhAttr, pkey_index: u16, alt_pkey_index: u16,
        en_sqd_async_notify: u8, sq_draining: u8, max_rd_atomic: u8, max_dest_rd_atomic: u8,
        min_rnr_timer: u8, port_num: u8, timeout: u8, retry_cnt: u8, rnr_retry: u8,
        alt_port_num: u8, alt_timeout: u8, rate_limit: u32,
    }
    struct Sge == "struct ibv_sge" { addr: u64, length: u32, lkey: u32 }
    struct Rdma == "__typeof__(((struct ibv_send_wr *)0)->wr.rdma)" { remote_addr: u64, rkey: u32 }
    struct Atomic == "__typeof__(((struct ibv_send_wr *)0)->wr.atomic)" {
        remote_addr: u64, compare_add: u64, swap: u64, rkey: u32,
    }
    union Target == "__typeof__(((struct ibv_send_wr *)0)->wr)" { rdma: Rdma, atomic: Atomic }
    struct SendWr == "struct ibv_send_wr" {
        wr_id: u64, next: *mut SendWr, sg_list: *mut Sge, num_sge: c_int, opcode: c_uint,
        send_flags: c_uint, imm_data: u32, wr: Target, _other_transports: [u64; 7],
    }
    struct Wc == "struct ibv_wc" {
        wr_id: u64, status: c_uint, opcode: c_uint, vendor_err: u32, _received: [u32; 7],
    }
}

functions! {
    ibv_fork_init() -> c_int;
    ibv_get_device_list(*mut c_int) -> *mut *mut c_void;
    ibv_free_device_list(*mut *mut c_void);
    ibv_get_device_name(*mut c_void) -> *const c_char;
    ibv_open_device(*mut c_void) -> *mut Context;
    ibv_close_device(*mut Context) -> c_int;
    ibv_query_device(*mut Context, *mut DeviceAttr) -> c_int;
    ibv_query_port(*mut Context, u8, *mut PortAttr) -> c_int;
    _ibv_query_gid_table(*mut Context, *mut GidEntry, usize, u32, usize) -> isize;
    ibv_get_pkey_index(*mut Context, u8, u16) -> c_int;
    ibv_alloc_pd(*mut Context) -> *mut Pd;
    ibv_dealloc_pd(*mut Pd) -> c_int;
    ibv_reg_mr(*mut Pd, *mut c_void, usize, c_uint) -> *mut Mr;
    ibv_dereg_mr(*mut Mr) -> c_int;
    ibv_create_comp_channel(*mut Context) -> *mut CompChannel;
    ibv_destroy_comp_channel(*mut CompChannel) -> c_int;
    ibv_create_cq(*mut Context, c_int, *mut c_void, *mut CompChannel, c_int) -> *mut Cq;
    ibv_destroy_cq(*mut Cq) -> c_int;
    ibv_get_cq_event(*mut CompChannel, *mut *mut Cq, *mut *mut c_void) -> c_int;
    ibv_ack_cq_events(*mut Cq, c_uint);
    ibv_create_qp(*mut Pd, *mut QpInitAttr) -> *mut Qp;
    ibv_modify_qp(*mut Qp, *mut QpAttr, c_int) -> c_int;
    ibv_destroy_qp(*mut Qp) -> c_int;
    ibv_wc_status_str(c_uint) -> *const c_char;
}

/// Everything that a remote queue pair may do.
pub const ACCESS_REMOTE: c_uint = ACCESS_REMOTE_READ | ACCESS_REMOTE_WRITE | ACCESS_REMOTE_ATOMIC;

impl Library {
    /// The library, which stays loaded once it has been.
    pub fn get() -> io::Result<&'static Library> {
        static LIBRARY: OnceLock<Library> = OnceLock::new();
        if let Some(library) = LIBRARY.get() {
            return Ok(library);
        }
        let library = Library::load("libibverbs.so.1")?;
        Ok(LIBRARY.get_or_init(|| {
            library.guard_against_forks();
            library
        }))
    }

    /// Before Linux 5.12, copy-on-write after a fork parts a process from the pages that its NIC uses, which
    /// include the driver's own queues. The library prevents that if it is asked before anything is pinned.
    fn guard_against_forks(&self) {
        // SAFETY: both functions can be called at any time, and the first has the type that the header
        // gives it. It came with rdma-core 35.
        let code = unsafe {
            let status =
                self.code.get::<unsafe extern "C" fn() -> c_uint>(b"ibv_is_fork_initialized");
            if status.is_ok_and(|status| status() == FORK_UNNEEDED) {
                0
            } else {
                (self.ibv_fork_init)()
            }
        };
        if let Err(error) = super::device::check(code, "make RDMA safe against forks") {
            tracing::warn!("{error}; if this process forks, start it with RDMAV_FORK_SAFE=1");
        }
    }

    fn load(file: &str) -> io::Result<Library> {
        Library::open(file).map_err(|error| {
            unsupported(format!(
                "cannot load libibverbs ({error}); install rdma-core 32 or later (on Debian: \
                 apt-get install libibverbs1 ibverbs-providers), or use the tcp transport"
            ))
        })
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::process::{Command, Stdio};

    use super::*;

    fn header_agrees(claims: &[String]) -> Result<(), String> {
        let mut source = "#include <stddef.h>\n#include <infiniband/verbs.h>\n".to_owned();
        source.extend(claims.iter().map(|claim| format!("_Static_assert({claim}, {claim:?});\n")));
        let mut compiler = Command::new("cc")
            .args(["-fsyntax-only", "-xc", "-"])
            .stdin(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .expect("a C compiler is installed");
        compiler.stdin.take().unwrap().write_all(source.as_bytes()).unwrap();
        let output = compiler.wait_with_output().unwrap();
        output.status.success().then_some(()).ok_or(String::from_utf8(output.stderr).unwrap())
    }

    #[test]
    #[ignore = "needs libibverbs-dev; run by scripts/test"]
    fn every_size_offset_and_constant_matches_the_header() {
        for claims in [layout_claims(), constant_claims()] {
            header_agrees(&claims).unwrap_or_else(|complaint| panic!("{complaint}"));
        }
        assert!(header_agrees(&["sizeof(struct ibv_sge) == 15".into()]).is_err());
    }

    #[test]
    fn a_missing_library_is_named_with_its_package() {
        let error = Library::load("libibverbs-absent.so").err().unwrap().to_string();
        assert!(
            error.contains("cannot load libibverbs") && error.contains("libibverbs1"),
            "{error}"
        );
    }
}
