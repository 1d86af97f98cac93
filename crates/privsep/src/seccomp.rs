//! Installing an allow list of system calls.

use std::collections::BTreeMap;

use anyhow::{Context as _, Result};
use seccompiler::{
    BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition, SeccompFilter,
    SeccompRule,
};

use crate::syscalls::{Group, List};

/// Restricts the calling thread, and the threads and processes that it starts, to `list`.
///
/// Any other call fails with `ENOSYS`, which makes the C library fall back on an older call where it
/// can, as from `clone3` to `clone`.
pub fn allow_only(list: List) -> Result<()> {
    let mut rules: BTreeMap<i64, Vec<SeccompRule>> = BTreeMap::new();
    for group in list {
        if let Group::WithFirstArgument { call, mask, values } = *group {
            for &value in values {
                let is_value = SeccompCmpOp::MaskedEq(mask);
                let condition = SeccompCondition::new(0, SeccompCmpArgLen::Dword, is_value, value)?;
                rules.entry(call).or_default().push(SeccompRule::new(vec![condition])?);
            }
        }
    }
    for group in list {
        if let Group::Calls(calls) = group {
            // A call with no rule is allowed whatever its arguments.
            rules.extend(calls.iter().map(|&call| (call, Vec::new())));
        }
    }
    let refuse = SeccompAction::Errno(libc::ENOSYS.cast_unsigned());
    let filter = SeccompFilter::new(
        rules,
        refuse,
        SeccompAction::Allow,
        std::env::consts::ARCH.try_into()?,
    )?;
    seccompiler::apply_filter(&BpfProgram::try_from(filter)?)
        .context("cannot install a seccomp filter")
}

#[cfg(test)]
mod tests {
    use std::net::TcpListener;
    use std::os::unix::net::UnixDatagram;
    use std::process::Command;

    use super::*;
    use crate::channel::{Channel, Message};
    use crate::syscalls::{CORE, ENFORCER, FILE_READER, RELAY, SOCKET_MAKER, SUPERVISOR};

    /// Whether a thread under these lists can start a program, use TCP, use a Unix socket, and start
    /// a thread.
    fn abilities(lists: &'static [List]) -> [bool; 4] {
        let try_each = || {
            lists.iter().for_each(|list| allow_only(list).unwrap());
            [
                Command::new("true").status().is_ok_and(|status| status.success()),
                TcpListener::bind("127.0.0.1:0").is_ok(),
                UnixDatagram::unbound().is_ok(),
                std::thread::Builder::new().spawn(|| ()).is_ok(),
            ]
        };
        std::thread::spawn(try_each).join().unwrap()
    }

    #[test]
    fn each_process_keeps_only_what_it_needs() {
        assert_eq!(abilities(&[]), [true; 4]);
        assert_eq!(abilities(&[SUPERVISOR]), [true; 4]);
        assert_eq!(abilities(&[SUPERVISOR, ENFORCER]), [false, false, true, true]);
        assert_eq!(abilities(&[SUPERVISOR, CORE]), [false, true, true, true]);
        assert_eq!(abilities(&[SUPERVISOR, RELAY]), [false, true, true, true]);
        assert_eq!(abilities(&[SUPERVISOR, FILE_READER]), [false, false, false, true]);
    }

    #[test]
    fn each_process_can_use_its_channel() {
        for list in [ENFORCER, CORE, RELAY, FILE_READER, SOCKET_MAKER] {
            let (ours, theirs) = Channel::pair().unwrap();
            ours.send(&Message { bytes: vec![7], ..Message::default() }).unwrap();
            std::thread::spawn(move || {
                allow_only(list).unwrap();
                theirs.send(&theirs.receive().unwrap()).unwrap();
            });
            assert_eq!(ours.receive().unwrap().bytes, [7]);
        }
    }

    #[test]
    fn the_supervisor_allows_all_that_those_which_inherit_its_filter_need() {
        let calls = |list: List| {
            Vec::from_iter(list.iter().flat_map(|group| match group {
                Group::Calls(calls) => calls.to_vec(),
                Group::WithFirstArgument { call, .. } => vec![*call],
            }))
        };
        let inherited = calls(SUPERVISOR);
        for list in [ENFORCER, CORE, RELAY, FILE_READER, SOCKET_MAKER] {
            assert_eq!(calls(list).iter().find(|call| !inherited.contains(call)), None);
        }
    }
}
