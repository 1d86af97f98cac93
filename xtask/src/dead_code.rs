//! Whether the verifier of Linux 6.1 removes a branch of drp's programs that a later one keeps.
//!
//! A verifier removes each branch that it believes is never taken, and that of 6.1 can be wrong about
//! it (see `unpredictable` in `ebpf/src/kernel.rs`). A check that is removed fails silently. Later
//! verifiers rightly remove more, such as tests for null, so only this direction is compared.

use std::collections::BTreeMap;
use std::fs;

use anyhow::{Result, ensure};

use crate::build::Programs;
use crate::guest::{Guest, Mode};
use crate::kernels::Kernel;
use crate::packages;
use crate::shell::words;

/// A series whose verifier follows values across calls correctly.
const REFERENCE: &str = "6.12";

/// How often each condition is tested, by program, function and condition.
type Branches = BTreeMap<[String; 3], usize>;

pub fn compare(programs: &Programs) -> Result<()> {
    packages::ensure_installed(&[("bpftool", "/usr/sbin/bpftool")])?;
    let reference = branches(Kernel::named(REFERENCE)?, programs)?;
    for kernel in [Kernel::oldest()?, Kernel::named("6.1")?] {
        let faults = Vec::from_iter(lost(&branches(kernel, programs)?, &reference));
        ensure!(
            faults.is_empty(),
            "Linux {kernel} removes branches that {REFERENCE} keeps:\n{}\nPass the value that they test \
             through `unpredictable`. The listings are in target/xtask/evidence.",
            faults.join("\n"),
        );
    }
    Ok(())
}

fn branches(kernel: Kernel, programs: &Programs) -> Result<Branches> {
    let command = &words(&["/src/xtask/guest/with-drpd", "/src/xtask/guest/verified-code"]);
    let guest = Guest { kernel, programs, command, mode: Mode::Batch };
    let mut branches = Branches::new();
    for entry in fs::read_dir(guest.collect(&format!("code-{kernel}"))?)? {
        let entry = entry?;
        let program = entry.file_name().to_string_lossy().into_owned();
        count(&program, &fs::read_to_string(entry.path())?, &mut branches);
    }
    ensure!(!branches.is_empty(), "no branches were found; has bpftool's output changed?");
    Ok(branches)
}

fn count(program: &str, listing: &str, branches: &mut Branches) {
    // A hook whose arguments have changed is compiled twice from one source.
    let plain = |name: &str| name.trim_end_matches("_idmap").to_owned();
    let mut function = "";
    for line in listing.lines() {
        if let Some((head, _)) = line.strip_suffix("):").and_then(|line| line.split_once('(')) {
            function = head.rsplit(' ').next().unwrap_or(head);
        } else if let Some((_, jump)) = line.split_once(") if ") {
            let condition = jump.split(" goto").next().unwrap_or(jump).to_owned();
            *branches.entry([plain(program), plain(function), condition]).or_default() += 1;
        }
    }
}

/// Hooks that the older kernel does not have are left out.
fn lost<'a>(older: &'a Branches, newer: &'a Branches) -> impl Iterator<Item = String> {
    let is_shared = |program: &str| older.keys().any(|[other, ..]| other == program);
    newer.iter().filter_map(move |(key @ [program, function, condition], &wanted)| {
        let kept = older.get(key).copied().unwrap_or(0);
        (kept < wanted && is_shared(program))
            .then(|| format!("{function} in {program}: {kept} of {wanted} tests of `{condition}`"))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lost_branch_is_named_even_beside_an_extra_one_but_a_newer_hook_is_not() {
        let [check, null] =
            ["w1", "r2"].map(|register| format!("   9: (15) if {register} == 0x0 goto pc+1\n"));
        let [mut older, mut newer] = [Branches::new(), Branches::new()];
        count("open", &format!("i32 open(u8 * ctx):\n{check}{null}  10: (95) exit\n"), &mut older);
        let whole = format!("i32 open(u8 * ctx):\n{check}{check}bool permit(u8 a):\n{check}");
        count("open", &whole, &mut newer);
        count("acl", &format!("i32 acl(u8 * ctx):\n{check}"), &mut newer);
        assert_eq!(
            Vec::from_iter(lost(&older, &newer)),
            [
                "open in open: 1 of 2 tests of `w1 == 0x0`",
                "permit in open: 0 of 1 tests of `w1 == 0x0`"
            ]
        );
    }
}
