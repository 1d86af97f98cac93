//! The maps. The daemon pins all but `NAMES`, `SHARES` and `SHARED_DIRECTORIES`, so that they outlive it.

use aya_ebpf::bindings::BPF_F_NO_PREALLOC;
use aya_ebpf::btf_maps::{InodeStorage, SkStorage};
use aya_ebpf::macros::{btf_map, map};
use aya_ebpf::maps::{Array, HashMap, LruHashMap, RingBuf};
use drp_common::automaton::Table;
use drp_common::hashing::{Hashed, Ticket};
use drp_common::layout::MODULE_FIELDS;
use drp_common::makers::{FileId, MAX_RECORDS, Made};
use drp_common::maps::{
    Lease, MAX_PAGES, MAX_SESSIONS, Meter, PAGE_CELLS, Page, Permit, ProgramKey, Session, Tally,
};
use drp_common::relay::{ADDRESSES_PER_SESSION, Call, CallKey, DOORS, NamedAddress};
use drp_common::verdict::Verdict;

use crate::name::{BUFFERS, Buffer};
use crate::steer::Detour;

#[map]
pub static SESSIONS: HashMap<u64, Session> = HashMap::with_max_entries(MAX_SESSIONS, 0);

#[map]
pub static LEASES: Array<Lease> = Array::with_max_entries(MAX_SESSIONS, 0);

#[map]
pub static METERS: Array<Meter> = Array::with_max_entries(MAX_SESSIONS, 0);

/// The compiled scopes of all sessions.
#[map]
pub static PAGES: Array<Page> = Array::with_max_entries(MAX_PAGES, 0);

#[map]
pub static PROGRAMS: HashMap<ProgramKey, Verdict> =
    HashMap::with_max_entries(1 << 17, BPF_F_NO_PREALLOC);

pub const RING_BYTES: u32 = 1 << 21;

#[map]
pub static DENIALS: RingBuf = RingBuf::with_byte_size(RING_BYTES, 0);

/// Allowed actions have a ring of their own, so that they never crowd out a denial.
pub const ALLOWED_RING_BYTES: u32 = 1 << 24;

#[map]
pub static ALLOWED: RingBuf = RingBuf::with_byte_size(ALLOWED_RING_BYTES, 0);

#[map]
pub static TALLIES: Array<Tally> = Array::with_max_entries(MAX_SESSIONS, 0);

#[map]
pub static PERMITS: Array<Permit> = Array::with_max_entries(MAX_SESSIONS, 0);

#[map]
pub static UNSPENT: Array<u64> = Array::with_max_entries(MAX_SESSIONS, 0);

/// For each session that was launched from inside another, the cgroup of that.
#[map]
pub static PARENTS: Array<u64> = Array::with_max_entries(MAX_SESSIONS, 0);

/// For each session, when on the boot clock the host's revocations become too old to act on. Zero
/// if it follows no shared log.
#[map]
pub static HORIZONS: Array<u64> = Array::with_max_entries(MAX_SESSIONS, 0);

/// The set of programs that reports allowed actions, by when it was loaded on the boot clock.
#[map]
pub static LATEST_SET: Array<u64> = Array::with_max_entries(1, 0);

#[map]
pub static NAMES: Array<Buffer> = Array::with_max_entries(BUFFERS, 0);

/// What a session is using of the things that all share.
#[repr(C)]
pub struct Share {
    /// Path buffers, beyond the one that each processor tries first.
    pub buffers: u64,
    /// Calls on the daemon and its relay, and the second, roughly, that they belong to.
    pub knocks: u64,
    pub window: u64,
}

#[map]
pub static SHARES: Array<Share> = Array::with_max_entries(MAX_SESSIONS, 0);

/// The cgroup of the session that made a file.
#[btf_map]
pub static MAKERS: InodeStorage<u64> = InodeStorage::new();

/// The same, for files whose inodes may leave memory.
#[map]
pub static MADE: HashMap<FileId, Made> = HashMap::with_max_entries(MAX_RECORDS, BPF_F_NO_PREALLOC);

/// How many of those each session has.
#[map]
pub static MADE_COUNTS: Array<u64> = Array::with_max_entries(MAX_SESSIONS, 0);

/// Marks the directories whose new files need such a record.
#[btf_map]
pub static SHARED_DIRECTORIES: InodeStorage<u32> = InodeStorage::new();

/// The cgroup of the session that made a System V object, by the address of its `kern_ipc_perm`. There
/// is room for all that the kernel's default limits allow.
#[map]
pub static IPC_MAKERS: HashMap<u64, u64> = HashMap::with_max_entries(1 << 17, BPF_F_NO_PREALLOC);

/// A regular file that a session inherited, and the operations that its descriptor allows, as bits.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Stream {
    /// The address of the inode.
    pub inode: u64,
    pub number: u64,
    pub generation: u32,
    pub access: u32,
}

/// Descriptors 0, 1 and 2 of each session, by its cgroup.
#[map]
pub static STREAMS: LruHashMap<u64, [Stream; 3]> =
    LruHashMap::with_max_entries(2 * MAX_SESSIONS, 0);

/// By [`ModuleField`](drp_common::layout::ModuleField).
#[map]
pub static MODULE_OFFSETS: Array<u16> = Array::with_max_entries(MODULE_FIELDS.len() as u32, 0);

#[btf_map]
pub static TICKETS: InodeStorage<Ticket> = InodeStorage::new();

#[btf_map]
pub static DIGESTS: InodeStorage<Hashed> = InodeStorage::new();

/// Marks the listeners of the daemon and its relay.
#[btf_map]
pub static DAEMONS_SOCKETS: SkStorage<u32> = SkStorage::new();

/// On the daemon's end of a connection from a session, the session's cgroup.
#[btf_map]
pub static CLIENTS: SkStorage<u64> = SkStorage::new();

/// Marks the sockets at a wildcard address that get packets only over loopback. The value is non-zero
/// if the mark was there before the socket began to listen.
#[btf_map]
pub static LOOPBACK_ONLY: SkStorage<u32> = SkStorage::new();

/// The relay's ports, by [`door`](drp_common::relay::door).
#[map]
pub static DOOR_PORTS: Array<u32> = Array::with_max_entries(DOORS, 0);

/// A set, which the relay keeps.
#[map]
pub static NAMED: HashMap<NamedAddress, u8> =
    HashMap::with_max_entries(ADDRESSES_PER_SESSION * 256, BPF_F_NO_PREALLOC);

#[btf_map]
pub static DETOURS: SkStorage<Detour> = SkStorage::new();

#[map]
pub static CALLS: LruHashMap<CallKey, Call> = LruHashMap::with_max_entries(1 << 14, 0);

/// The compiled scope that begins at this page.
pub struct Scope(pub u32);

impl Table for Scope {
    #[inline(always)]
    fn cell(&self, index: u32) -> Option<u32> {
        let page = PAGES.get(self.0.wrapping_add(index / PAGE_CELLS))?;
        page.get((index % PAGE_CELLS) as usize).copied()
    }
}
