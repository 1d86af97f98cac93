//! Starting programs: by where they are (`run`), or by what they hold (`executes`).

use aya_ebpf::helpers::bpf_ima_file_hash;
use aya_ebpf::macros::lsm;
use aya_ebpf::programs::LsmContext;
use aya_log_ebpf::warn;
use drp_common::event::Subject::File;
use drp_common::layout::Field;
use drp_common::maps::ProgramKey;
use drp_common::verdict::Operation::{Read, Run};
use drp_common::verdict::{Refusal, Verdict};

use super::files::{OPENED_FOR_EXEC, require_path};
use crate::caller::{Caller, in_session};
use crate::kernel::{Address, Path};
use crate::maps::PROGRAMS;
use crate::resolve::is_exempt;

const HASH_ALGO_SHA256: i64 = 4;

/// Called for a script and again for its interpreter. The kernel keeps writers away from the file
/// from before this hook for as long as the program runs. It does not do so for a memfd, which
/// could change after it was hashed, and so is never started.
#[lsm(hook = "bprm_check_security", sleepable)]
pub fn bprm_check_security(context: LsmContext) -> i32 {
    in_session(|caller| {
        let binprm = Address::argument(&context, 0);
        // SAFETY: the verifier checks this load against the type of `linux_binprm`, and so learns
        // that the result is the `struct file` that the hash helper asks for.
        let file = unsafe { *(binprm.at(Field::BprmFile).0 as *const Address) };
        let path = caller.known(Path::read(file.at(Field::FilePath)), File, Run)?;

        // No buffer is held while the file is read, which can take long.
        let by_path = if caller.known(is_exempt(path), File, Run)? {
            Err(Refusal::Unresolved)
        } else {
            let mut name = caller.claim_name(File, Run)?;
            name.match_path(caller, path);
            name.outcome()
        };
        let decision = by_path.and_then(|verdict| match verdict.decide_start() {
            Ok(()) if caller.session.policy.denies_content == 0 => Ok(()),
            Err(Refusal::Boundary) => Err(Refusal::Boundary),
            _ => (verdict | by_content(&context, caller, file)?).decide_start(),
        });
        decision.or_else(|refusal| {
            let mut name = caller.claim_name(File, Run)?;
            name.match_path(caller, path);
            Err(caller.refuse_name(File, Run, refusal, &name))
        })
    })
}

#[inline(always)]
fn by_content(context: &LsmContext, caller: &Caller, file: Address) -> Result<Verdict, Refusal> {
    let mut key = ProgramKey { policy: caller.session.policy.first_page, digest: [0; 32] };
    // SAFETY: the helper writes at most the 32 bytes that it is offered.
    let algorithm =
        unsafe { bpf_ima_file_hash(file.0 as *mut _, key.digest.as_mut_ptr().cast(), 32) };
    if algorithm != HASH_ALGO_SHA256 {
        warn!(context, "IMA answered {} where SHA-256 is 4; boot with ima_hash=sha256", algorithm);
        return Err(Refusal::HashUnavailable);
    }
    // SAFETY: a policy's entries are not removed while a session uses it.
    Ok(unsafe { PROGRAMS.get(key) }.copied().unwrap_or(Verdict::SILENT))
}

/// The kernel maps a program's dynamic loader with neither an ordinary open nor the hook above.
/// A program may name any ELF file as its loader, so that file must be readable.
#[lsm(hook = "mmap_file")]
pub fn mmap_file(context: LsmContext) -> i32 {
    if Address::argument_is_null(&context, 0) == Some(true) {
        return 0;
    }
    in_session(|caller| {
        let file = Address::argument(&context, 0);
        let flags: u32 = caller.known(file.get(Field::FileFlags), File, Read)?;
        if flags & OPENED_FOR_EXEC == 0 {
            return Ok(());
        }
        let memory = Address::current_task().follow(Field::TaskMm);
        if memory.and_then(|memory| memory.follow(Field::MmExeFile)) == Some(file) {
            return Ok(());
        }
        require_path(caller, Read, Path::read(file.at(Field::FilePath)))
    })
}
