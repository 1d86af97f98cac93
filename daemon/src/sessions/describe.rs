//! Putting what the kernel reports into words.

use drp_common::event::{Header, Subject};
use drp_common::verdict::{Operation, Refusal};
use drp_protocol::scope::{Endpoint, encode_path};

/// The action as a scope entry, or in words if no entry could grant it.
pub fn describe(header: &Header, refusal: Option<Refusal>, name: &[u8]) -> String {
    let operation = header.operation.name();
    let path = || match refusal {
        Some(Refusal::PathTooLong | Refusal::Unresolved | Refusal::Busy) => {
            format!("...{}", encode_path(name))
        }
        _ if name.is_empty() => "/".to_owned(),
        _ => encode_path(name),
    };
    match header.subject {
        Subject::File => format!("file://{}:{operation}", path()),
        Subject::UnixSocket => format!("unix://{}:{operation}", path()),
        Subject::Peer => match Endpoint::from_key(name) {
            Some(peer) => format!("{peer}:{operation}"),
            None => format!("{operation} at an address that cannot be read"),
        },
        Subject::Process if header.operation == Operation::Read => {
            "inspect a process outside the session".to_owned()
        }
        Subject::Process => "signal or change a process outside the session".to_owned(),
        Subject::ForeignSocket => {
            "use a socket that is not the session's own TCP, UDP or Unix socket".to_owned()
        }
        Subject::AbstractSocket => "reach an abstract socket outside the session".to_owned(),
        Subject::Mounts => "change mounts, subvolumes or the root directory".to_owned(),
        Subject::Bpf => "call bpf()".to_owned(),
        Subject::SetId => format!("make {} set-uid or set-gid", path()),
        Subject::Route => "send a packet by a route of its own".to_owned(),
        Subject::Daemon => {
            "call on the daemon or its relay too often, or at too great a length".to_owned()
        }
        Subject::Ioctl if name.is_empty() => "make an ioctl that drp does not allow".to_owned(),
        Subject::Ioctl => format!("make an ioctl that drp does not allow on {}", path()),
        Subject::Terminal => "type into a terminal, or change its line discipline".to_owned(),
        Subject::IoUring => "use io_uring".to_owned(),
        Subject::Keyring => "use the kernel's keyrings".to_owned(),
        Subject::UserNamespace => drp_protocol::attempt::USER_NAMESPACE.to_owned(),
        Subject::Cgroup => "start a process in another cgroup".to_owned(),
        Subject::SystemV => "use System V IPC that is not the session's own".to_owned(),
        Subject::HostActivity => "read performance counters or the kernel's log".to_owned(),
        Subject::Userfaultfd => "use userfaultfd".to_owned(),
        Subject::TracedExec => "start a program under a debugger or tracer".to_owned(),
        Subject::Session => "any action".to_owned(),
    }
}
