//! Reading the kernel's structures, and calling back from `bpf_loop`.
//!
//! Verifiers differ in which pointers they take to be possibly null, and in which they trust enough
//! to give to a helper. Three types keep the hooks acceptable to all of them:
//!
//! - An [`Address`] is a plain number, read through a helper that cannot fault.
//! - A [`Typed`] pointer is known not to be null, and is only loaded from.
//! - An [`Inode`] may be null, and can be given to the helpers for inode storage.

use core::arch::asm;
use core::ffi::c_void;
use core::mem::{self, MaybeUninit};
use core::ptr;

use aya_ebpf::EbpfContext as _;
use aya_ebpf::btf_maps::InodeStorage;
use aya_ebpf::helpers::generated::bpf_probe_read_kernel;
use aya_ebpf::helpers::{bpf_get_current_task_btf, bpf_loop, bpf_task_pt_regs};
use aya_ebpf::programs::LsmContext;
use drp_common::layout::{FIELDS, Field, Offsets, UPID_SIZE};

/// Set by the daemon before the programs are loaded.
#[unsafe(no_mangle)]
static OFFSETS: Offsets = [0; FIELDS.len()];

/// The offset of a field in the running kernel.
#[inline(always)]
pub fn offset(field: Field) -> u64 {
    // SAFETY: the reference is valid. The read is volatile so that the zeros are not folded in.
    unsafe { ptr::read_volatile(&OFFSETS[field as usize]) }.into()
}

/// Keeps a program from loading if it reads a field with another size than the daemon has checked.
/// Both are constants, so otherwise this compiles to nothing.
#[inline(always)]
fn assert_size<T>(field: Field) {
    assert!(field.size().is_none_or(|size| size == size_of::<T>()));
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

    /// A pointer that the hook was called with, which may be null. It is read through the helper,
    /// because a verifier would either forbid arithmetic on it or remove a comparison with null.
    #[inline(always)]
    pub fn argument(context: &LsmContext, index: u64) -> Option<Self> {
        Self(context.as_ptr() as u64 + 8 * index).read()
    }

    /// The value at this address.
    #[inline(always)]
    pub fn read<T: Plain>(self) -> Option<T> {
        let mut value = MaybeUninit::<T>::uninit();
        // SAFETY: the helper checks the address. It fills all of `value`, with zeros if it fails,
        // and any bytes make a `T`.
        let (result, value) = unsafe {
            let result = bpf_probe_read_kernel(
                value.as_mut_ptr().cast(),
                size_of::<T>() as u32,
                self.0 as _,
            );
            (result, value.assume_init())
        };
        // The value is loaded either way. Otherwise a `None` would leave a register or stack slot
        // uninitialized, LLVM would copy it all the same, and the verifier would reject that.
        (result == 0).then_some(value)
    }

    /// The address of a field of the structure at this address.
    #[inline(always)]
    pub fn at(self, field: Field) -> Self {
        Self(self.0.wrapping_add(offset(field)))
    }

    /// The value of a field.
    #[inline(always)]
    pub fn get<T: Plain>(self, field: Field) -> Option<T> {
        assert_size::<T>(field);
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

/// A pointer whose type the verifier knows: a hook's argument, or what was loaded through one. A load
/// through it is cheap, and gives zero if it faults. The program does not load if the type is lost or
/// a field is not of it.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(transparent)]
pub struct Typed(Address);

impl Typed {
    /// An argument that is not expected to be null. Where the verifier knows that it never is, it
    /// removes the check.
    #[inline(always)]
    pub fn argument(context: &LsmContext, index: usize) -> Option<Self> {
        Self(Address(context.arg(index))).unless_null()
    }

    #[inline(always)]
    fn unless_null(self) -> Option<Self> {
        // Without `opaque`, LLVM can load a pointer again after testing it.
        let pointer = Address(opaque(self.0.0 as usize) as u64);
        (pointer != Address::NULL).then_some(Self(pointer))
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
        assert_size::<T>(field);
        self.load_at(offset(field))
    }

    /// The same for an offset that the verifier knows.
    #[inline(always)]
    pub fn load_at<T: Plain>(self, offset: u64) -> T {
        // SAFETY: the verifier checks the load against the type, and any bytes make a `T`.
        unsafe { ptr::read_volatile(self.0.0.wrapping_add(offset) as *const T) }
    }

    /// The pointer in a field that is never null. For any other field, use [`Address::follow`].
    #[inline(always)]
    pub fn follow(self, field: Field) -> Self {
        self.load(field)
    }

    /// The pointer in a field, for a helper that takes no null.
    #[inline(always)]
    pub fn follow_checked(self, field: Field) -> Option<Self> {
        self.follow(field).unless_null()
    }
}

/// An inode, or null, which the helpers for inode storage accept.
///
/// The verifier distrusts a pointer that was reached through a union, and `file.f_path` is in one
/// from Linux 6.18. So an open file's inode comes from `f_inode`, which the kernel declares safe.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Inode(Typed);

impl Inode {
    #[inline(always)]
    pub fn argument(context: &LsmContext, index: usize) -> Self {
        Self(Typed(Address(context.arg(index))))
    }

    #[inline(always)]
    pub fn of_file(file: Typed) -> Self {
        Self(file.follow(Field::FileInode))
    }

    /// For a dentry that was not reached through a `struct file`.
    #[inline(always)]
    pub fn of_dentry(dentry: Typed) -> Self {
        Self(dentry.follow(Field::DentryInode))
    }

    #[inline(always)]
    pub fn checked(self) -> Option<Typed> {
        self.0.unless_null()
    }

    /// What `map` keeps with this inode.
    #[inline(always)]
    pub fn stored<T>(self, map: &InodeStorage<T>) -> Option<&'static mut T> {
        // SAFETY: the verifier checks that this is an inode. The result is null or a map value.
        unsafe { map.get_ptr_mut(self.checked()?.raw()).as_mut() }
    }

    /// The same, stored first if it is not there: `initial`, or else zeros.
    #[inline(always)]
    pub fn stored_or_new<T>(
        self,
        map: &InodeStorage<T>,
        initial: Option<&mut T>,
    ) -> Option<&'static mut T> {
        // SAFETY: as above.
        unsafe { map.get_or_insert_ptr_mut(self.checked()?.raw(), initial).as_mut() }
    }

    #[inline(always)]
    pub fn remove_from<T>(self, map: &InodeStorage<T>) {
        if let Some(inode) = self.checked() {
            // SAFETY: the verifier checks that this is an inode.
            let _ = unsafe { map.delete(inode.raw()) };
        }
    }
}

/// A directory entry that a hook was called about, and its mount.
#[derive(Clone, Copy)]
pub struct Target {
    pub vfsmount: Typed,
    pub dentry: Typed,
    pub filesystem: Typed,
    pub inode: Inode,
    /// The `struct path` of its directory, if the hook may be about to make the entry.
    directory: Option<Typed>,
}

impl Target {
    /// For a hook's argument `const struct path *path`.
    #[inline(always)]
    pub fn of_path(context: &LsmContext) -> Option<Self> {
        let path = Typed::argument(context, 0)?;
        let dentry = path.follow(Field::PathDentry);
        Some(Self::new(path, dentry, Inode::of_dentry(dentry)))
    }

    /// What a `struct file` is open on.
    #[inline(always)]
    pub fn of_file(file: Typed) -> Self {
        let path = file.at(Field::FilePath);
        Self::new(path, path.follow(Field::PathDentry), Inode::of_file(file))
    }

    /// For a hook's arguments `const struct path *dir` and `struct dentry *dentry`, at these indices.
    #[inline(always)]
    pub fn of_entry(context: &LsmContext, directory: usize, dentry: usize) -> Option<Self> {
        let (directory, dentry) =
            (Typed::argument(context, directory)?, Typed::argument(context, dentry)?);
        let target = Self::new(directory, dentry, Inode::of_dentry(dentry));
        Some(Self { directory: Some(directory), ..target })
    }

    #[inline(always)]
    fn new(path: Typed, dentry: Typed, inode: Inode) -> Self {
        let (vfsmount, filesystem) =
            (path.follow(Field::PathMount), dentry.follow(Field::DentrySuper));
        Self { vfsmount, dentry, filesystem, inode, directory: None }
    }

    /// The directory in which the entry is to be made, if it does not exist.
    #[inline(always)]
    pub fn directory_if_free(self) -> Option<Inode> {
        let directory = self.directory?;
        (self.dentry.address().follow(Field::DentryInode) == Some(Address::NULL))
            .then(|| Inode::of_dentry(directory.follow(Field::PathDentry)))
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

/// The number of the calling process, as it knows it in its own PID namespace.
#[inline(always)]
pub fn own_process_number() -> Option<u32> {
    let pid = Typed::current_task().address().follow(Field::TaskLeader)?.follow(Field::TaskPid)?;
    let level = u64::from(pid.get::<u32>(Field::PidLevel)?);
    Address(pid.at(Field::PidNumbers).0.wrapping_add(level * u64::from(UPID_SIZE))).read()
}

/// The number of the system call that the calling task is in, without the bit that marks the x32 ABI.
#[inline(always)]
pub fn current_system_call() -> Option<u32> {
    // SAFETY: the verifier checks that this is a task.
    let registers = Address(unsafe { bpf_task_pt_regs(Typed::current_task().raw()) } as u64);
    Some(registers.get::<u64>(Field::RegistersCall)? as u32 & !(1 << 30))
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

/// The same value, of which the verifier then knows nothing. Use it where a decision that was made
/// before a call to one of our functions is acted on.
///
/// Inside a callee, the verifier of Linux 6.1 can lose track of which of the caller's constants still
/// matter. It then explores the rest of the program for only one of them, and removes the code for
/// the others as dead, denials included.
#[inline(always)]
pub fn unpredictable<T: Copy>(value: T) -> T {
    /// Writable memory, about which the verifier assumes nothing. It is never written.
    static mut ZERO: u8 = 0;
    const { assert!(size_of::<T>() == 1) };
    // SAFETY: the byte is that of `value`, unchanged, and nothing writes `ZERO`.
    unsafe {
        let byte = mem::transmute_copy::<T, u8>(&value) ^ ptr::read_volatile(&raw const ZERO);
        mem::transmute_copy(&byte)
    }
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
