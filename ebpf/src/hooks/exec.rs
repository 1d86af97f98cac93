//! Starting programs: by where they are (`run`), or by what they hold (`executes`).

use aya_ebpf::helpers::bpf_ima_file_hash;
use aya_ebpf::macros::lsm;
use aya_ebpf::programs::LsmContext;
use aya_log_ebpf::info;
use drp_common::event::Subject::File;
use drp_common::layout::Field;
use drp_common::maps::ProgramKey;
use drp_common::verdict::Operation::{Read, Run};
use drp_common::verdict::{Refusal, Verdict};

use super::files::{OPENED_FOR_EXEC, S_IFREG, file_type};
use crate::caller::{Caller, in_session, in_session_unless};
use crate::hashed;
use crate::kernel::{Address, Inode, Path, Target, Typed, unpredictable};
use crate::maps::PROGRAMS;
use crate::name::{Buffer, Outcome};
use crate::resolve::is_exempt;

const HASH_ALGO_SHA256: i64 = 4;
const PROT_EXEC: u64 = 0x4;

/// Called once an exec can no longer fail, and the descriptors that close on it are closed.
#[lsm(hook = "bprm_committed_creds")]
pub fn bprm_committed_creds(_: LsmContext) -> i32 {
    if let Some(caller) = Caller::current() {
        caller.note_streams();
    }
    0
}

/// Called for a script and again for its interpreter. The kernel keeps writers away from the file
/// from before this hook for as long as the program runs. It does not do so for a memfd, which
/// could change after it was hashed, and so is never started.
#[lsm(hook = "bprm_check_security", sleepable)]
pub fn bprm_check_security(context: LsmContext) -> i32 {
    in_session(|caller| {
        let program = caller.known(Typed::argument(&context, 0), File, Run)?;
        let file = program.follow(Field::BprmFile);
        let target = Target::of_file(file);

        // No buffer is held while the file is read, which can take long.
        let mut is_lifted = false;
        let by_path = if caller.known(target.is_exempt(), File, Run)? {
            Outcome::failed(Refusal::Unresolved)
        } else {
            let mut name = caller.claim_name(File, Run)?;
            name.match_entry(caller, target);
            is_lifted = name.verdict.denies(Run) && caller.has_permit(Run, &name);
            name.saved_outcome()
        };
        let decision = by_path.get().and_then(|verdict| {
            let verdict = if is_lifted { verdict.lifting(Run) } else { verdict };
            match verdict.decide_start() {
                Ok(()) if caller.session.policy.denies_content == 0 => Ok(()),
                Err(Refusal::Boundary) => Err(Refusal::Boundary),
                _ => (verdict | by_content(&context, caller, file)?).decide_start(),
            }
        });
        let mut name = caller.claim_name(File, Run)?;
        name.match_entry(caller, target);
        let (decision, is_lifted) = (unpredictable(decision), unpredictable(is_lifted));
        // What is reported must be what was decided, though the file may have been renamed since.
        if name.failure.is_some() || name.saved_outcome() != by_path {
            let refusal = decision.err().unwrap_or(Refusal::Unresolved);
            return Err(caller.refuse_name(File, Run, refusal, &name));
        }
        name.needs_permit.set(is_lifted);
        if let Err(refusal) = decision
            && !is_permitted_instead(caller, refusal, &name)
        {
            return Err(caller.refuse_name(File, Run, refusal, &name));
        }
        caller.allow(File, Run, &name)
    })
}

/// Whether a permit stands in for a grant of the program's content. One permit cannot both do that
/// and lift a boundary.
#[inline(always)]
fn is_permitted_instead(caller: &Caller, refusal: Refusal, name: &Buffer) -> bool {
    let is_unknown = refusal == Refusal::HashMismatch
        || (refusal == Refusal::HashUnavailable && caller.session.policy.denies_content == 0);
    is_unknown && !name.verdict.denies(Run) && caller.has_permit(Run, name)
}

#[inline(always)]
fn by_content(context: &LsmContext, caller: &Caller, file: Typed) -> Result<Verdict, Refusal> {
    let mut key = ProgramKey { policy: caller.session.policy.first_page, digest: [0; 32] };
    let inode = Inode::of_file(file);
    if let Some(digest) = hashed::digest(inode) {
        key.digest = *digest;
    } else {
        let ticket = hashed::take_ticket(inode);
        // SAFETY: the helper writes at most the 32 bytes that it is offered.
        let algorithm =
            unsafe { bpf_ima_file_hash(file.raw(), key.digest.as_mut_ptr().cast(), 32) };
        if algorithm != HASH_ALGO_SHA256 {
            info!(
                context,
                "a program has no digest: IMA answered {} where SHA-256 is 4", algorithm
            );
            return Err(Refusal::HashUnavailable);
        }
        if let Some(ticket) = ticket {
            hashed::record(inode, ticket, &key.digest);
        }
    }
    // SAFETY: a policy's entries are not removed while a session uses it.
    Ok(unsafe { PROGRAMS.get(key) }.copied().unwrap_or(Verdict::SILENT))
}

/// Code that is mapped and not started: libraries, and the dynamic loader.
#[lsm(hook = "mmap_file")]
pub fn mmap_file(context: LsmContext) -> i32 {
    let file = || Address::argument(&context, 0);
    let is_anonymous = || file() == Some(Address::NULL);
    in_session_unless(is_anonymous, |caller| {
        let file = caller.known(file(), File, Read)?;
        let flags: u32 = caller.known(file.get(Field::FileFlags), File, Read)?;
        // The kernel opens a program's loader past `file_open`, and any ELF file can be named as one.
        let is_loader = flags & OPENED_FOR_EXEC != 0;
        let is_code = context.arg::<u64>(1) & PROT_EXEC != 0;
        if !is_loader && !is_code {
            return Ok(());
        }
        let inode = caller.known(file.follow(Field::FileInode), File, Run)?;
        let memory = Typed::current_task().address().follow(Field::TaskMm);
        let program = memory.and_then(|memory| memory.follow(Field::MmExeFile));
        let program = caller.known(program, File, Run)?;
        let path = caller.known(Path::read(file.at(Field::FilePath)), File, Run)?;
        // Started by itself, the loader would run any program that it is given.
        let is_for_loader = is_dynamic_loader(program) != Some(false);
        let is_exempt = || {
            let flags = path.dentry.follow(Field::DentrySuper)?.get(Field::SuperFlags)?;
            is_exempt(flags, path.mount)
        };
        if program.follow(Field::FileInode) == Some(inode)
            || file_type(inode).is_some_and(|kind| kind != S_IFREG)
            // Compilers that work at run time map memfds.
            || (caller.known(is_exempt(), File, Run)? && !is_for_loader)
        {
            return Ok(());
        }
        let mut name = caller.claim_name(File, Run)?;
        name.match_path(caller, path);
        if is_loader && let Err(refusal) = name.outcome().and_then(|verdict| verdict.decide(Read)) {
            return Err(caller.refuse_name(File, Read, refusal, &name));
        }
        let decision = name.outcome().and_then(|verdict| {
            if is_for_loader { verdict.decide_place() } else { verdict.decide_mapping() }
        });
        decision.map_err(|refusal| caller.refuse_name(File, Run, refusal, &name))?;
        if is_for_loader { caller.allow(File, Run, &name) } else { Ok(()) }
    })
}

/// Whether a file is called as the loaders of glibc and musl are. A session can give it another
/// name and start it only where it can start anything, or if the loader is granted by content.
#[inline(always)]
fn is_dynamic_loader(file: Address) -> Option<bool> {
    let dentry = Path::read(file.at(Field::FilePath))?.dentry;
    let [_, text]: [Address; 2] = dentry.get(Field::DentryName)?;
    let start = text.read::<u64>()?.to_ne_bytes();
    Some(matches!(
        start,
        [b'l', b'd', b'-', b'l', b'i', b'n', b'u', b'x']
            | [b'l', b'd', b'-', b'm', b'u', b's', b'l', b'-']
            | [b'l', b'd', b'-', b'2', b'.', ..]
            | [b'l', b'i', b'b', b'c', b'.', b's', b'o', 0]
    ))
}
