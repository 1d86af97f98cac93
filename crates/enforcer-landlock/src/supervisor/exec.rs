//! Starting programs: by where they are (`run`), or by what they hold (`executes`).
//!
//! The supervisor cannot exec for the caller, and Landlock cannot tell one program in a directory from
//! another. So it decides first, which gives a refused call its error. It then lets the call continue
//! while tracing the caller, and checks what the kernel has really loaded before that runs an
//! instruction. A thread that swaps the path only has its own process killed.
//!
//! A caller that a debugger traces cannot be traced by the supervisor too, and is
//! [checked later](super::unchecked).

use std::collections::{HashMap, HashSet};
use std::ffi::CString;
use std::fs::File;
use std::io::Read as _;
use std::sync::atomic::Ordering;
use std::sync::{LazyLock, Mutex};

use drp_common::event::Subject;
use drp_common::verdict::Operation::{Read, Run, Write};
use drp_common::verdict::{Refusal, Verdict};
use drp_privsep::lock;
use ring::digest::{Context, SHA256};
use rustix::fs::{Access, FileType, Mode, OFlags};
use rustix::io::{Errno, Result};

use super::call::{Answer, Call, Reply, later};
use super::makers::{Identity, Object};
use super::resolve::{At, path_to};
use super::sandbox::Name;
use crate::proc::{self, Process};

/// The kernel's limits on a chain of scripts, and on a `#!` line.
const MAX_INTERPRETERS: usize = 5;
const MAX_LINE: usize = 256;
const MAX_DIGESTS: usize = 4096;
/// A larger program can be granted only by its place.
const MAX_HASHED: u64 = 2 << 30;

/// A program that may be started.
#[derive(Clone, Copy)]
struct Approved {
    identity: Identity,
    /// Set if the decision turned on its content.
    digest: Option<[u8; 32]>,
}

pub fn exec(call: &Call, at: At, flags: i32) -> Answer {
    let program = call.object(at, flags)?;
    check_executable(&program)?;
    // Hashing can take a while.
    if call.sandbox.programs.is_empty() {
        start(call, program)
    } else {
        later(|call| start(call, program))
    }
}

fn check_executable(file: &Object) -> Result<()> {
    match file.kind() {
        FileType::RegularFile => rustix::fs::access(path_to(file), Access::EXEC_OK),
        FileType::Symlink => Err(Errno::LOOP),
        _ => Err(Errno::ACCESS),
    }
}

/// Decides on a script and on each interpreter in turn.
fn start(call: &Call, mut program: Object) -> Answer {
    for _ in 0..=MAX_INTERPRETERS {
        let approved = approve(call, &program)?;
        let Some(interpreter) = interpreter(call, &program)? else {
            return Ok(continue_traced(call.clone(), approved));
        };
        program = call.resolve(&call.path_from(libc::AT_FDCWD, interpreter)?, true)?;
        check_executable(&program)?;
    }
    Err(Errno::LOOP)
}

fn approve(call: &Call, program: &Object) -> Result<Approved> {
    // A memfd can change after it is hashed, and has no place.
    let name = call.name_of(program, Run)?.ok_or_else(|| call.unresolved(Run, b""))?;
    let (sandbox, verdict) = (&call.sandbox, name.verdict);
    let has_permit = sandbox.has_permit(Run, &name);
    let by_place = if has_permit { verdict.lifting(Run) } else { verdict };
    let bars_content = sandbox.programs.values().any(|said| said.denies(Run));
    let digest = match by_place.decide_start() {
        Ok(()) if !bars_content => None,
        Err(Refusal::Boundary) => None,
        _ if sandbox.programs.is_empty() => None,
        _ => Some(digest(call, program, &name)?),
    };
    let by_content = digest.and_then(|digest| sandbox.programs.get(&digest).copied());
    let needs_permit = match (by_place | by_content.unwrap_or_default()).decide_start() {
        Ok(()) => verdict.denies(Run),
        // One permit cannot both grant and lift.
        Err(Refusal::HashMismatch) if has_permit && !verdict.denies(Run) => true,
        Err(refusal) => return Err(call.refuse(Run, &name, refusal)),
    };
    let verdict = if needs_permit { verdict } else { verdict | Verdict::granting(Run) };
    call.allow(Run, &Name { verdict, ..name })?;
    Ok(Approved { identity: program.identity(), digest })
}

/// The digest of a file that the session cannot change is kept until the file's change time moves.
fn digest(call: &Call, program: &Object, name: &Name) -> Result<[u8; 32]> {
    type Key = (Identity, i64, u32);
    static KNOWN: LazyLock<Mutex<HashMap<Key, [u8; 32]>>> = LazyLock::new(Mutex::default);

    let key =
        (program.identity(), program.status.stx_ctime.tv_sec, program.status.stx_ctime.tv_nsec);
    let verdict = name.verdict;
    let is_fixed = !verdict.grants(Write)
        && !verdict.turns_on_maker()
        && verdict.0 & Verdict::ANCESTORS_DATA.0 == 0;
    if let Some(&known) = lock(&KNOWN).get(&key).filter(|_| is_fixed) {
        return Ok(known);
    }
    let hash = || {
        let mut file = File::from(call.reopen(program, OFlags::RDONLY).ok()?).take(MAX_HASHED);
        let (mut context, mut chunk) = (Context::new(&SHA256), vec![0; 64 << 10]);
        while let length @ 1.. = file.read(&mut chunk).ok()? {
            if file.limit() == 0
                || program.status.stx_size >= MAX_HASHED
                || call.sandbox.lease.refusal().is_some()
            {
                return None;
            }
            context.update(&chunk[..length]);
        }
        context.finish().as_ref().try_into().ok()
    };
    let digest = hash().ok_or_else(|| call.refuse(Run, name, Refusal::HashUnavailable))?;
    let mut known = lock(&KNOWN);
    if is_fixed && known.len() < MAX_DIGESTS {
        known.insert(key, digest);
    }
    Ok(digest)
}

/// A program that its user cannot read would run with its memory hidden from the supervisor.
fn interpreter(call: &Call, program: &Object) -> Result<Option<CString>> {
    let file = call.reopen(program, OFlags::RDONLY);
    let file =
        file.map_err(|_| call.unresolved(Run, &call.raw_path(program).unwrap_or_default()))?;
    let mut head = [0; MAX_LINE];
    let length = rustix::io::read(file, &mut head)?;
    Ok(interpreter_in(&head[..length]))
}

fn interpreter_in(head: &[u8]) -> Option<CString> {
    let line = head.strip_prefix(b"#!")?.split(|byte| b"\n\0".contains(byte)).next()?;
    CString::new(line.split(|byte| b" \t".contains(byte)).find(|word| !word.is_empty())?).ok()
}

fn continue_traced(call: Call, approved: Approved) -> Reply {
    call.supervisor.on_main_thread(Box::new(move |tracer| {
        let waiting = call.clone();
        let check = move |pid: i32| check_loaded(&waiting.after_exec(pid), &approved).is_ok();
        if tracer.check_next_exec(call.tid, Box::new(check)) || check_later(&call, approved).is_ok()
        {
            let _ = call.sandbox.entering.compare_exchange(
                call.tid,
                0,
                Ordering::Relaxed,
                Ordering::Relaxed,
            );
            call.listener.let_continue(call.id);
        } else {
            call.never(Subject::TracedExec, Run);
            call.listener.answer(call.id, -i64::from(libc::EPERM));
        }
    }));
    Reply::Done
}

/// For a caller that a debugger traces. A program that was swapped in could run until its first supervised
/// call, so this is only for a session that can run any code it likes anyway.
fn check_later(call: &Call, approved: Approved) -> Result<()> {
    let directory = call.resolve(&call.path_from(libc::AT_FDCWD, c".".into())?, true)?;
    let new_program = call.name_below(&directory, b"a.out", Run)?.verdict;
    if !(new_program.permits(Write) && new_program.permits(Run))
        || call.status("Threads") != "1"
        || !call.status("TracerPid").parse().is_ok_and(|tracer| call.is_member(tracer))
    {
        return Err(Errno::PERM);
    }
    let (process, before) = (Process::open(call.tid)?, Loaded::of(call)?);
    call.check_waiting()?;
    let waiting = call.clone();
    let check = move |pid: i32| {
        let call = waiting.after_exec(pid);
        // If the exec has failed, the process still has its former program and whatever that had mapped.
        Loaded::of(&call).is_ok_and(|now| now.adds_nothing_to(&before))
            || check_loaded(&call, &approved).is_ok()
    };
    call.supervisor.unchecked.insert(process, Box::new(check))
}

/// A process's program, and the paths of the files that it has mapped.
struct Loaded {
    program: Identity,
    paths: HashSet<Vec<u8>>,
}

impl Loaded {
    fn of(call: &Call) -> Result<Self> {
        let paths = mapped_paths(&proc::read_bytes(call.tid, "maps")?).map(Vec::from).collect();
        Ok(Self { program: own_program(call)?.identity(), paths })
    }

    fn adds_nothing_to(&self, earlier: &Self) -> bool {
        self.program == earlier.program && self.paths.is_subset(&earlier.paths)
    }
}

/// The kernel keeps writers away from a program while it runs, so what is hashed now stays so.
fn check_loaded(call: &Call, approved: &Approved) -> Result<()> {
    let program = own_program(call)?;
    let is_same = program.identity() == approved.identity
        && match approved.digest {
            None => true,
            Some(expected) => {
                let name = call.name_of(&program, Run)?.ok_or(Errno::ACCESS)?;
                digest(call, &program, &name)? == expected
            }
        };
    if !is_same {
        approve(call, &program)?;
    }

    // The kernel has also mapped the dynamic loader, and any ELF file can be named as one.
    let (own_path, maps) = (call.raw_path(&program)?, proc::read_bytes(call.tid, "maps")?);
    let mut loaded = Vec::from_iter(mapped_paths(&maps).filter(|&path| path != own_path));
    loaded.dedup();
    for path in loaded {
        // The kernel's spelling of these is ambiguous.
        if path.contains(&b'\\') || path.ends_with(b" (deleted)") {
            return Err(call.unresolved(Run, path));
        }
        let name = call.matched(path.to_vec(), Read)?;
        name.verdict.decide(Read).map_err(|refusal| call.refuse(Read, &name, refusal))?;
        name.verdict.decide_mapping().map_err(|refusal| call.refuse(Run, &name, refusal))?;
    }
    Ok(())
}

fn own_program(call: &Call) -> Result<Object> {
    let path = format!("/proc/{}/exe", call.tid);
    Object::of(rustix::fs::open(path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?)
}

/// No column of `/proc/PID/maps` before the path has a slash.
fn mapped_paths(maps: &[u8]) -> impl Iterator<Item = &[u8]> {
    let lines = maps.split(|&byte| byte == b'\n');
    lines.filter_map(|line| Some(&line[line.iter().position(|&byte| byte == b'/')?..]))
}

/// Code that is mapped and not started: a library, or a program that is given to the dynamic loader.
///
/// This keeps `LD_PRELOAD` and the loader from running what the session has written. A thread that swaps
/// the descriptor maps a file that it may read, which its own code could as well have copied into memory.
pub fn map_code(call: &Call) -> Answer {
    let (file, program) = (call.descriptor(call.int(4))?, own_program(call)?);
    if file.kind() != FileType::RegularFile || file.identity() == program.identity() {
        return Ok(Reply::Continue);
    }
    let is_for_loader = is_dynamic_loader(&call.raw_path(&program)?);
    let name = match call.name_of(&file, Run)? {
        Some(name) => name,
        None if is_for_loader => return Err(call.unresolved(Run, b"")),
        // Compilers that work at run time map memfds.
        None => return Ok(Reply::Continue),
    };
    let decision =
        if is_for_loader { name.verdict.decide_place() } else { name.verdict.decide_mapping() };
    decision.map_err(|refusal| call.refuse(Run, &name, refusal))?;
    if is_for_loader {
        call.allow(Run, &name)?;
    }
    Ok(Reply::Continue)
}

/// Whether a file is called as the loaders of glibc and musl are.
fn is_dynamic_loader(path: &[u8]) -> bool {
    let leaf = path.rsplit(|&byte| byte == b'/').next().unwrap_or_default();
    leaf == b"libc.so"
        || [&b"ld-linux"[..], b"ld-musl-", b"ld-2."].iter().any(|start| leaf.starts_with(start))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_interpreter_is_read_as_the_kernel_reads_it() {
        for (head, expected) in [
            (&b"#! \t/bin/sh -e\n"[..], Some(c"/bin/sh")),
            (b"#!/bin/sh\r\n", Some(c"/bin/sh\r")),
            (b"#!relative\0/x", Some(c"relative")),
            (b"#!\n/bin/sh", None),
            (b"\x7fELF", None),
        ] {
            assert_eq!(interpreter_in(head).as_deref(), expected);
        }
    }
}
