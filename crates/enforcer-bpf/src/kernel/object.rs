//! The compiled kernel programs.

use aya::programs::links::FdLink;

/// Written by `cargo xtask build-ebpf`.
pub static OBJECT: &[u8] = aya::include_bytes_aligned!("../../bpf/drp.bpf.o");

/// A program that is attached for as long as this is kept, unless it is pinned.
pub struct Attached {
    pub program: String,
    pub link: FdLink,
}
