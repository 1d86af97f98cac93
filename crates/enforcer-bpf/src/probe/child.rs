//! The process on which the daemon proves its denials. It tries one action for each family of hooks,
//! first unconfined and then confined. The actions change nothing, and reach only its own sockets.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read as _, Write as _};
use std::net::{Ipv4Addr, TcpListener, TcpStream, UdpSocket};
use std::os::fd::AsRawFd as _;
use std::os::linux::net::SocketAddrExt as _;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::os::unix::process::CommandExt as _;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Result, ensure};
use nix::errno::Errno;
use rustix::fs::{FlockOperation, flock};
use rustix::process::{Resource, getppid, getrlimit, prlimit, test_kill_process};

use super::SHELL;
use crate::digest::unique_name;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const ANY_LOOPBACK_PORT: (Ipv4Addr, u16) = (Ipv4Addr::LOCALHOST, 0);

/// What the child answers on a kernel that runs no LSM program.
pub const ONLY_CGROUP_PROGRAMS_DENY: &str =
    "files attributes moves descriptors ioctls exec session interfaces inet unix";

type Action<'a> = &'a dyn Fn() -> io::Result<()>;

/// `file` is an empty file of the daemon's. The daemon answers each line but the last, once it has
/// moved this process into a cgroup, and once it has confined that.
pub fn run(file: &Path) -> Result<()> {
    // These belong to the cgroup in which they are made, and so are outside the session.
    let tcp = TcpListener::bind(ANY_LOOPBACK_PORT)?;
    let unix = UnixListener::bind_addr(&SocketAddr::from_abstract_name(unique_name()?)?)?;
    let (opened, null) = (File::open(file)?, File::open("/dev/null")?);
    let daemon = getppid().ok_or(io::Error::from(ErrorKind::NotFound))?;

    let actions: [(&str, Action<'_>); 12] = [
        ("files", &|| File::open("/").map(drop)),
        ("attributes", &|| fs::set_permissions(file, opened.metadata()?.permissions())),
        ("moves", &|| fs::rename(file, file)),
        ("descriptors", &|| Ok(flock(&opened, FlockOperation::NonBlockingLockExclusive)?)),
        ("ioctls", &|| turn_off_async(&null)),
        ("exec", &|| {
            let output = Stdio::from(null.try_clone()?);
            Command::new("/proc/self/exe")
                .arg("--version")
                .stdout(output)
                .stderr(Stdio::inherit())
                .status()
                .map(drop)
        }),
        ("session", &|| Ok(test_kill_process(daemon)?)),
        ("interfaces", &|| {
            Ok(prlimit(Some(daemon), Resource::Core, getrlimit(Resource::Core)).map(drop)?)
        }),
        ("inet", &|| TcpListener::bind(ANY_LOOPBACK_PORT).map(drop)),
        ("unix", &|| UnixStream::connect_addr(&unix.local_addr()?).map(drop)),
        ("addresses", &|| {
            TcpStream::connect_timeout(&tcp.local_addr()?, CONNECT_TIMEOUT).map(drop)
        }),
        ("packets", &send_with_options),
    ];
    let families_that = |are_denied: bool| {
        let is_denied = |action: Action<'_>| {
            action().is_err_and(|error| error.kind() == ErrorKind::PermissionDenied)
        };
        let found = actions.iter().filter(|(_, action)| is_denied(action) == are_denied);
        Vec::from_iter(found.map(|(family, _)| *family)).join(" ")
    };
    let say = |line: &str| writeln!(io::stdout(), "{line}");
    let wait = || io::stdin().read_exact(&mut [0]);

    say("").and_then(|()| wait())?;
    say(&families_that(true)).and_then(|()| wait())?;
    let missed = families_that(false);
    say(&missed)?;
    ensure!(missed.is_empty(), "the probe was let through");
    Err(Command::new(SHELL).args(["-c", ":"]).env_clear().exec().into())
}

#[expect(unsafe_code, reason = "no crate in use wraps FIOASYNC")]
fn turn_off_async(device: &File) -> io::Result<()> {
    let off: libc::c_int = 0;
    // SAFETY: the request reads one integer.
    let result = unsafe { libc::ioctl(device.as_raw_fd(), libc::FIOASYNC, &raw const off) };
    Ok(Errno::result(result).map(drop)?)
}

/// Sends a datagram to itself, with IP options that do nothing.
#[expect(unsafe_code, reason = "no crate in use wraps IP_OPTIONS")]
fn send_with_options() -> io::Result<()> {
    let socket = UdpSocket::bind(ANY_LOOPBACK_PORT).map_err(io::Error::other)?;
    let send = || socket.send_to(&[], socket.local_addr()?).map(drop);
    // A denial up to here would not be that of the packet.
    send().map_err(io::Error::other)?;
    let options = [libc::IPOPT_NOOP; 4];
    // SAFETY: the pointer and the length are those of `options`.
    let result = unsafe {
        libc::setsockopt(
            socket.as_raw_fd(),
            libc::IPPROTO_IP,
            libc::IP_OPTIONS,
            options.as_ptr().cast(),
            4,
        )
    };
    Errno::result(result).map_err(io::Error::other)?;
    send()
}
