//! Calls on files and sockets whose argument is passed on as bytes.

use std::os::fd::{AsRawFd as _, BorrowedFd};

use rustix::io::{Errno, Result};

use super::checked;

pub const FS_IOC_SETFLAGS: u32 = 0x4008_6602;
pub const FS_IOC_FSSETXATTR: u32 = 0x401c_5820;

/// Sets a file's flags, as `chattr` does, with one of those two requests.
pub fn set_flags(file: BorrowedFd<'_>, request: u32, argument: &[u8; 28]) -> Result<()> {
    if ![FS_IOC_SETFLAGS, FS_IOC_FSSETXATTR].contains(&request) {
        return Err(Errno::NOTTY);
    }
    // SAFETY: neither request reads more than 28 bytes, or follows a pointer in them.
    checked(unsafe { libc::ioctl(file.as_raw_fd(), request.into(), argument.as_ptr()) }).map(drop)
}

/// The option must be one whose value holds no pointer.
pub fn set_option(socket: BorrowedFd<'_>, (level, name): (i32, i32), value: &[u8]) -> Result<()> {
    let (start, length) = (value.as_ptr().cast(), value.len() as libc::socklen_t);
    // SAFETY: the kernel reads at most `length` bytes.
    checked(unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, start, length) }).map(drop)
}

/// Has a socket drop every packet that did not arrive through this interface.
pub fn receive_only_through(socket: BorrowedFd<'_>, interface: u32) -> Result<()> {
    use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_K, BPF_LD, BPF_RET, BPF_W};
    let step = |code: u32, k: u32, jf: u8| libc::sock_filter { code: code as u16, jt: 0, jf, k };
    let mut filter = [
        step(
            BPF_LD | BPF_W | BPF_ABS,
            (libc::SKF_AD_OFF + libc::SKF_AD_IFINDEX).cast_unsigned(),
            0,
        ),
        step(BPF_JMP | BPF_JEQ | BPF_K, interface, 1),
        step(BPF_RET | BPF_K, u32::MAX, 0),
        step(BPF_RET | BPF_K, 0, 0),
    ];
    let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_mut_ptr() };
    let (start, length) = ((&raw const program).cast(), size_of_val(&program) as libc::socklen_t);
    let (level, name) = (libc::SOL_SOCKET, libc::SO_ATTACH_FILTER);
    // SAFETY: the kernel only reads the program, whose length is that of `filter`.
    checked(unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, start, length) }).map(drop)
}

/// The value of an option that is an integer.
pub fn option(socket: BorrowedFd<'_>, (level, name): (i32, i32)) -> Result<i32> {
    let (mut value, mut length) = (0_i32, 4);
    let start = (&raw mut value).cast();
    // SAFETY: the kernel writes at most `length` bytes.
    checked(unsafe { libc::getsockopt(socket.as_raw_fd(), level, name, start, &raw mut length) })?;
    Ok(value)
}

/// A `struct file_handle`, which differs between two files that have had the same inode number.
pub fn file_handle(file: BorrowedFd<'_>) -> Result<[u32; 34]> {
    let (mut handle, mut mount) = ([0; 34], 0_i32);
    handle[0] = 128;
    let (call, flags) = (libc::SYS_name_to_handle_at, libc::AT_EMPTY_PATH);
    // SAFETY: the handle has room for its two fields and the 128 bytes that it claims.
    checked(unsafe {
        libc::syscall(
            call,
            file.as_raw_fd(),
            c"".as_ptr(),
            handle.as_mut_ptr(),
            &raw mut mount,
            flags,
        )
    })?;
    Ok(handle)
}
