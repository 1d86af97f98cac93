//! Reading the kernel's structures, and calling back from `bpf_loop`.

use core::arch::asm;
use core::ffi::c_void;
use core::ptr;

use aya_ebpf::EbpfContext as _;
use aya_ebpf::helpers::{bpf_get_current_task_btf, bpf_loop, bpf_probe_read_kernel};
use aya_ebpf::programs::LsmContext;
use drp_common::layout::{Field, Offsets, PATHS};

/// Set by the daemon before the programs are loaded.
#[unsafe(no_mangle)]
static OFFSETS: Offsets = [0; PATHS.len()];

/// The offset of a field in the running kernel.
#[inline(always)]
pub fn offset(field: Field) -> u64 {
    // SAFETY: the reference is valid. The read is volatile so that the zeros are not folded in.
    unsafe { ptr::read_volatile(&OFFSETS[field as usize]) }.into()
}

/// The address of something in the kernel. A read from a bad one yields `None`.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(transparent)]
pub struct Address(pub u64);

/// A type of which every bit pattern is a value.
pub trait Plain: Copy {}
impl Plain for u8 {}
impl Plain for u16 {}
impl Plain for u32 {}
impl Plain for u64 {}
impl Plain for Address {}
impl Plain for Typed {}
impl<T: Plain, const N: usize> Plain for [T; N] {}

impl Address {
    pub const NULL: Self = Self(0);

    /// A pointer that the hook was called with. The verifier needs `index` to be a constant.
    #[inline(always)]
    pub fn argument(context: &LsmContext, index: usize) -> Self {
        Self(context.arg(index))
    }

    /// Whether a pointer that the hook was called with is null. The verifier believes that none
    /// ever is and would remove a plain comparison, so the pointer is read from memory.
    #[inline(always)]
    pub fn argument_is_null(context: &LsmContext, index: u64) -> Option<bool> {
        Some(Self(context.as_ptr() as u64 + 8 * index).read::<Self>()? == Self::NULL)
    }

    /// The value at this address.
    #[inline(always)]
    pub fn read<T: Plain>(self) -> Option<T> {
        // SAFETY: the helper checks the address, and any bytes make a `T`.
        unsafe { bpf_probe_read_kernel(self.0 as *const T) }.ok()
    }

    /// The address of a field of the structure at this address.
    #[inline(always)]
    pub fn at(self, field: Field) -> Self {
        Self(self.0.wrapping_add(offset(field)))
    }

    /// The value of a field.
    #[inline(always)]
    pub fn get<T: Plain>(self, field: Field) -> Option<T> {
        self.at(field).read()
    }

    /// The address that a field holds.
    #[inline(always)]
    pub fn follow(self, field: Field) -> Option<Self> {
        self.get(field)
    }

    /// The structure that holds this address as `field`.
    #[inline(always)]
    pub fn container(self, field: Field) -> Self {
        Self(self.0.wrapping_sub(offset(field)))
    }
}

/// A pointer whose type the verifier knows: a hook's argument, or what was loaded through one.
/// Helpers that keep data with an inode ask for such a pointer, and a load through one is cheap.
/// The program does not load if the type is lost or a field is not of it. A load that faults gives
/// zero.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(transparent)]
pub struct Typed(Address);

impl Typed {
    /// An argument that is never null.
    #[inline(always)]
    pub fn argument(context: &LsmContext, index: usize) -> Self {
        Self(Address::argument(context, index))
    }

    /// The calling task.
    #[inline(always)]
    pub fn current_task() -> Self {
        // SAFETY: the helper has no preconditions.
        Self(Address(unsafe { bpf_get_current_task_btf() } as u64))
    }

    #[inline(always)]
    pub fn address(self) -> Address {
        self.0
    }

    #[inline(always)]
    pub fn raw<T>(self) -> *mut T {
        self.0.0 as *mut T
    }

    /// A structure that is a field of this one.
    #[inline(always)]
    pub fn at(self, field: Field) -> Self {
        Self(self.0.at(field))
    }

    #[inline(always)]
    pub fn load<T: Plain>(self, field: Field) -> T {
        self.load_at(offset(field))
    }

    /// The same for an offset that the verifier knows.
    #[inline(always)]
    pub fn load_at<T: Plain>(self, offset: u64) -> T {
        // SAFETY: the verifier checks the load against the type, and any bytes make a `T`.
        unsafe { ptr::read_volatile(self.0.0.wrapping_add(offset) as *const T) }
    }

    /// The pointer that a field holds. If it can be null, nothing may be loaded through it.
    #[inline(always)]
    pub fn follow(self, field: Field) -> Self {
        self.load(field)
    }
}

/// A directory entry that a hook was called about, and its mount.
#[derive(Clone, Copy)]
pub struct Target {
    pub vfsmount: Typed,
    pub dentry: Typed,
    pub filesystem: Typed,
}

impl Target {
    /// What a `struct path` points to.
    #[inline(always)]
    pub fn of(path: Typed) -> Self {
        Self::entry_in(path, path.follow(Field::PathDentry))
    }

    /// What a `struct file` is open on.
    #[inline(always)]
    pub fn of_file(file: Typed) -> Self {
        Self::of(file.at(Field::FilePath))
    }

    /// For a hook's arguments `const struct path *dir, struct dentry *dentry`.
    #[inline(always)]
    pub fn entry_in(directory: Typed, dentry: Typed) -> Self {
        let filesystem = dentry.follow(Field::DentrySuper);
        Self { vfsmount: directory.follow(Field::PathMount), dentry, filesystem }
    }

    #[inline(always)]
    pub fn path(self) -> Path {
        Path::of(self.vfsmount, self.dentry)
    }
}

/// A `struct path`: a directory entry, and the `struct mount` through which it was reached.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(C)]
pub struct Path {
    pub mount: Address,
    pub dentry: Address,
}

impl Path {
    #[inline(always)]
    pub fn of(vfsmount: Typed, dentry: Typed) -> Self {
        Self { mount: vfsmount.address().container(Field::MountVfs), dentry: dentry.address() }
    }

    /// The root of the calling task.
    #[inline(always)]
    pub fn root() -> Self {
        let root = Typed::current_task().follow(Field::TaskFs).at(Field::FsRoot);
        Self::of(root.follow(Field::PathMount), root.follow(Field::PathDentry))
    }

    /// Reads the `struct path` at `address`.
    #[inline(always)]
    pub fn read(address: Address) -> Option<Self> {
        let [vfsmount, dentry]: [Address; 2] = address.read()?;
        Some(Self { mount: vfsmount.container(Field::MountVfs), dentry })
    }
}

/// The id of a task's cgroup.
#[inline(always)]
pub fn cgroup_of_task(task: Address) -> Option<u64> {
    cgroup_id(task.follow(Field::TaskCgroups)?.follow(Field::CssSetCgroup)?)
}

/// The id of the cgroup in which a `struct sock` was made.
#[inline(always)]
pub fn cgroup_of_sock(sock: Address) -> Option<u64> {
    cgroup_id(sock.follow(Field::SockCgroup)?)
}

#[inline(always)]
fn cgroup_id(cgroup: Address) -> Option<u64> {
    cgroup.follow(Field::CgroupNode)?.get(Field::KernfsId)
}

/// The same number, with its origin hidden from LLVM, which would otherwise recompute it after a
/// bounds check in a way that the verifier cannot follow.
#[inline(always)]
pub fn opaque(mut value: usize) -> usize {
    // SAFETY: the instruction copies a register to itself.
    unsafe { asm!("{0} = {0}", inout(reg) value, options(nomem, nostack)) };
    value
}

/// Eight bytes at any address, in one instruction. LLVM would take eight where it is not aligned.
///
/// # Safety
///
/// They must be readable.
#[inline(always)]
pub unsafe fn load_word(from: *const u8) -> u64 {
    let word;
    // SAFETY: the caller vouches for the address, and x86 needs no alignment.
    unsafe {
        asm!("{} = *(u64 *)({} + 0)", lateout(reg) word, in(reg) from, options(readonly, nostack))
    };
    word
}

/// The same for writing.
///
/// # Safety
///
/// They must be writable.
#[inline(always)]
pub unsafe fn store_word(to: *mut u8, word: u64) {
    // SAFETY: as above.
    unsafe { asm!("*(u64 *)({} + 0) = {}", in(reg) to, in(reg) word, options(nostack)) };
}

/// What the body of a [`repeat`] asks for next.
#[repr(u64)]
pub enum Flow {
    Continue = 0,
    Break = 1,
}

/// Calls `body` with 0, 1, 2 and so on, at most `limit` times, and returns how often it did.
///
/// Keep what `body` changes in a map, of which the verifier assumes nothing. Linux 6.1 checks a
/// callback as if it ran once, and would remove the code for values that only later rounds give.
#[inline(always)]
pub fn repeat<T>(
    limit: u32,
    mut state: &mut T,
    body: extern "C" fn(u32, &mut &mut T) -> Flow,
) -> u32 {
    // SAFETY: the helper calls `body` with an index and the pointer, which outlives the call.
    unsafe { bpf_loop(limit, body as *mut c_void, ptr::from_mut(&mut state).cast(), 0) as u32 }
}
