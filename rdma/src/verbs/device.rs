//! Open devices, each shared by all links of the process, and ownership of what they allocate.

use std::ffi::{CStr, c_int, c_void};
use std::io;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError, Weak};

use super::sys::{self, Library};
use super::{Service, unsupported};

/// More GIDs than any host has on one device.
const MAX_GIDS: usize = 1024;
/// Soft-RoCE's vendor id, in old kernels and in new.
const SOFT_ROCE_VENDORS: [u32; 2] = [0, 0xff_ffff];

/// Something that libibverbs allocated, and how to free it.
pub struct Owned<T> {
    pointer: NonNull<T>,
    free: unsafe extern "C" fn(*mut T) -> c_int,
    pid: u32,
}

// SAFETY: libibverbs lets any thread use any of its objects, and does its own locking.
unsafe impl<T> Send for Owned<T> {}
// SAFETY: as for `Send`.
unsafe impl<T> Sync for Owned<T> {}

impl<T> Owned<T> {
    /// Takes the result of a call that returns null and sets `errno` if it cannot do `what`.
    ///
    /// # Safety
    /// `free` must be the way to free `pointer`, and whatever that refers to must outlive the result.
    pub unsafe fn new(
        pointer: *mut T,
        free: unsafe extern "C" fn(*mut T) -> c_int,
        what: &str,
    ) -> io::Result<Owned<T>> {
        let pointer =
            NonNull::new(pointer).ok_or_else(|| failure(what, io::Error::last_os_error()))?;
        Ok(Owned { pointer, free, pid: std::process::id() })
    }

    pub fn as_ptr(&self) -> *mut T {
        self.pointer.as_ptr()
    }

    /// Whether this is a copy that `fork` made, of an object that the parent still uses.
    fn is_inherited(&self) -> bool {
        self.pid != std::process::id()
    }
}

impl<T> Drop for Owned<T> {
    fn drop(&mut self) {
        if !self.is_inherited() {
            // SAFETY: promised to `new`.
            unsafe { (self.free)(self.as_ptr()) };
        }
    }
}

/// Checks the result of a call that returns an error number if it cannot do `what`.
pub fn check(code: c_int, what: &str) -> io::Result<()> {
    match code {
        0 => Ok(()),
        -1 => Err(failure(what, io::Error::last_os_error())),
        _ => Err(failure(what, io::Error::from_raw_os_error(code.abs()))),
    }
}

fn failure(what: &str, error: io::Error) -> io::Error {
    let advice = match error.raw_os_error() {
        Some(libc::EMFILE) => "; raise the limit with ulimit -n",
        Some(libc::ENOMEM) => "; the memlock limit may be too low: raise it with ulimit -l",
        Some(libc::EACCES | libc::ENOENT) => "; this user needs access to /dev/infiniband",
        _ => "",
    };
    io::Error::new(error.kind(), format!("cannot {what}: {error}{advice}"))
}

/// An open device and its one protection domain.
pub struct Device {
    pub library: &'static Library,
    pub name: String,
    pub limits: sys::DeviceAttr,
    next_vector: AtomicU32,
    // Fields are dropped in order, and the domain must go before the context.
    pub domain: Owned<sys::Pd>,
    pub context: Owned<sys::Context>,
}

impl Device {
    /// The devices of this host whose names are `wanted`, each open or with the reason that it is not.
    pub fn open(
        wanted: impl Fn(&str) -> bool,
    ) -> io::Result<Vec<(String, io::Result<Arc<Device>>)>> {
        let library = Library::get()?;
        let mut count = 0;
        // SAFETY: `count` can be written.
        let list = unsafe { (library.ibv_get_device_list)(&mut count) };
        if list.is_null() {
            // This is how a kernel without its RDMA modules answers.
            return match io::Error::last_os_error() {
                error if error.raw_os_error() == Some(libc::ENOSYS) => Ok(Vec::new()),
                error => Err(failure("list the RDMA devices", error)),
            };
        }
        // SAFETY: the list has `count` devices, which are valid with their names until it is freed.
        let devices = unsafe {
            let open = |&entry| {
                let name = CStr::from_ptr((library.ibv_get_device_name)(entry)).to_string_lossy();
                wanted(&name).then(|| (name.to_string(), Device::shared(library, entry, &name)))
            };
            std::slice::from_raw_parts(list, count as usize).iter().filter_map(open).collect()
        };
        // SAFETY: open devices outlive the list that they came from.
        unsafe { (library.ibv_free_device_list)(list) };
        Ok(devices)
    }

    /// # Safety
    /// `entry` must be in a device list that has not been freed.
    unsafe fn shared(
        library: &'static Library,
        entry: *mut c_void,
        name: &str,
    ) -> io::Result<Arc<Device>> {
        static OPEN: Mutex<Vec<Weak<Device>>> = Mutex::new(Vec::new());
        let mut open = OPEN.lock().unwrap_or_else(PoisonError::into_inner);
        open.retain(|device| device.strong_count() > 0);
        let is_wanted =
            |device: &Arc<Device>| device.name == name && !device.context.is_inherited();
        if let Some(device) = open.iter().filter_map(Weak::upgrade).find(is_wanted) {
            return Ok(device);
        }

        let what = format!("open the RDMA device {name}");
        let mut limits = sys::DeviceAttr::default();
        // SAFETY: the caller vouches for `entry`, and `Device` drops the domain first.
        let (context, domain) = unsafe {
            let context = (library.ibv_open_device)(entry);
            let context = Owned::new(context, library.ibv_close_device, &what)?;
            check((library.ibv_query_device)(context.as_ptr(), &mut limits), &what)?;
            let domain = (library.ibv_alloc_pd)(context.as_ptr());
            (context, Owned::new(domain, library.ibv_dealloc_pd, &what)?)
        };
        // So that the processes of one host begin at different vectors.
        let next_vector = std::process::id().into();
        let device = Arc::new(Device {
            library,
            name: name.to_owned(),
            limits,
            next_vector,
            domain,
            context,
        });
        open.push(Arc::downgrade(&device));
        Ok(device)
    }

    /// The driver's own entry points, which the header calls from inline functions.
    #[inline]
    pub fn driver(&self) -> &sys::ContextOps {
        // SAFETY: the table is filled when the device is opened, and lives as long as the context.
        unsafe { &(*self.context.as_ptr()).ops }
    }

    pub fn is_emulated(&self) -> bool {
        SOFT_ROCE_VENDORS.contains(&self.limits.vendor_id)
    }

    /// Each of the device's interrupt vectors in turn, so that no one core takes all interrupts.
    pub fn next_vector(&self) -> c_int {
        // SAFETY: the context is open, and the count never changes.
        let count = unsafe { (*self.context.as_ptr()).num_comp_vectors }.max(1);
        (self.next_vector.fetch_add(1, Relaxed) % count as u32) as c_int
    }

    /// The place in a port's table of the partition that `key` names, whether or not it is a full member.
    pub fn partition_index(&self, port: u8, key: u16) -> io::Result<u16> {
        let find = |key: u16| {
            // SAFETY: the context is open.
            let index = unsafe {
                (self.library.ibv_get_pkey_index)(self.context.as_ptr(), port, key.to_be())
            };
            u16::try_from(index).ok()
        };
        find(key | Service::FULL_MEMBER).or_else(|| find(key & !Service::FULL_MEMBER)).ok_or_else(|| {
            unsupported(format!(
                "port {port} of {} is not in the partition {key:#06x}; have the subnet manager add it, or \
                 change PANDORA_RDMA_PKEY",
                self.name
            ))
        })
    }

    pub fn port(&self, number: u8) -> io::Result<sys::PortAttr> {
        let mut port = sys::PortAttr::default();
        // SAFETY: the context is open, and `port` can be written.
        let code =
            unsafe { (self.library.ibv_query_port)(self.context.as_ptr(), number, &mut port) };
        check(code, "query an RDMA port").map(|()| port)
    }

    /// The GIDs of all ports.
    pub(super) fn gids(&self) -> io::Result<Vec<sys::GidEntry>> {
        let mut gids = vec![sys::GidEntry::default(); MAX_GIDS];
        let (query, entry_bytes) = (self.library._ibv_query_gid_table, size_of::<sys::GidEntry>());
        // SAFETY: the context is open, and `gids` has room for as many entries as we say.
        let count =
            unsafe { query(self.context.as_ptr(), gids.as_mut_ptr(), MAX_GIDS, 0, entry_bytes) };
        gids.truncate(usize::try_from(count).map_err(|_| {
            let error = io::Error::from_raw_os_error(-count as i32);
            unsupported(format!("cannot read the GID table of {}: {error}", self.name))
        })?);
        Ok(gids)
    }
}
