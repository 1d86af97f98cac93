//! The kernel programs. `cargo xtask build-ebpf` compiles them; for any other target this crate
//! is empty.
//!
//! Every hook first asks whether the calling process is in a session, and returns at once if it
//! is not. A BPF function takes at most five arguments and returns one register, which is why
//! most functions here are inlined and the rest return plain integers.

#![cfg_attr(target_arch = "bpf", no_std, no_main, feature(asm_experimental_arch, core_intrinsics))]
#![cfg_attr(
    target_arch = "bpf",
    allow(
        internal_features,
        missing_docs,
        unsafe_code,
        reason = "this is the kernel boundary: `core` has no atomic exchange for BPF, and Aya's \
                  macros drop the documentation of programs"
    )
)]

#[cfg(target_arch = "bpf")]
mod caller;
#[cfg(target_arch = "bpf")]
mod filesystems;
#[cfg(target_arch = "bpf")]
mod hashed;
#[cfg(target_arch = "bpf")]
mod hooks;
#[cfg(target_arch = "bpf")]
mod kernel;
#[cfg(target_arch = "bpf")]
mod maps;
#[cfg(target_arch = "bpf")]
mod matching;
#[cfg(target_arch = "bpf")]
mod name;
#[cfg(target_arch = "bpf")]
mod own;
#[cfg(target_arch = "bpf")]
mod permit;
#[cfg(target_arch = "bpf")]
mod report;
#[cfg(target_arch = "bpf")]
mod resolve;
#[cfg(target_arch = "bpf")]
mod shortcut;
#[cfg(target_arch = "bpf")]
mod steer;
#[cfg(target_arch = "bpf")]
mod streams;

/// The kernel runs LSM programs only under a licence that is compatible with the GPL.
#[cfg(target_arch = "bpf")]
#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

/// The verifier rejects a program that can reach this loop, so one that loads cannot panic.
#[cfg(target_arch = "bpf")]
#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {}
}

#[cfg(not(target_arch = "bpf"))]
fn main() {}
