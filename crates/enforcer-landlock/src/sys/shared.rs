//! Counters in memory that another process can read.

use std::os::fd::OwnedFd;
use std::sync::atomic::AtomicU64;

use rustix::io::{Errno, Result};
use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};

pub struct SharedWords<const N: usize>(*mut [AtomicU64; N]);

// SAFETY: the mapping holds only atomics, and belongs to this value.
unsafe impl<const N: usize> Send for SharedWords<N> {}
// SAFETY: as above.
unsafe impl<const N: usize> Sync for SharedWords<N> {}

impl<const N: usize> SharedWords<N> {
    pub fn map(file: &OwnedFd) -> Result<Self> {
        if rustix::fs::fstat(file)?.st_size < 8 * N as i64 {
            return Err(Errno::INVAL);
        }
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: the kernel picks the address, so nothing is replaced.
        let start = unsafe { mmap(std::ptr::null_mut(), 8 * N, access, MapFlags::SHARED, file, 0) };
        Ok(Self(start?.cast()))
    }

    pub fn words(&self) -> &[AtomicU64; N] {
        // SAFETY: the mapping is page-aligned and long enough, and any bytes are a valid integer.
        unsafe { &*self.0 }
    }
}

impl<const N: usize> Drop for SharedWords<N> {
    fn drop(&mut self) {
        // SAFETY: no reference outlives `self`.
        let _ = unsafe { munmap(self.0.cast(), 8 * N) };
    }
}
