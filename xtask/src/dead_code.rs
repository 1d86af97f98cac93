//! Whether the verifiers of both kernels keep the same branches of drp's programs.
//!
//! The verifier removes each branch that it believes is never taken, and that of Linux 6.1 has been
//! wrong about one of ours. A check that is removed fails silently, on that kernel alone.

use std::collections::BTreeMap;
use std::fs;

use anyhow::{Result, ensure};

use crate::guest::{Guest, Mode};
use crate::interop;
use crate::kernels::Series;
use crate::packages;
use crate::shell::say;
use crate::tasks::{Programs, on_both_at_once, words};

/// The number of conditional jumps in each function of each program.
type Branches = BTreeMap<(String, String), usize>;

pub fn compare(programs: &Programs) -> Result<()> {
    packages::ensure_installed(&[("bpftool", "/usr/sbin/bpftool")])?;
    say("comparing what the verifiers keep");
    let command = &words(&["/src/xtask/guest/with-drpd", "/src/xtask/guest/verified-code"]);
    on_both_at_once(|kernel| {
        interop::discard_evidence(kernel)?;
        let status = Guest { kernel, programs, command, mode: Mode::Batch }.run()?;
        ensure!(status == 0, "the programs could not be listed on Linux {}", kernel.name());
        Ok(())
    })?;
    let (older, newer) = (branches(Series::V6_1)?, branches(Series::V6_12)?);
    ensure!(!older.is_empty(), "no branches were found; has bpftool's output changed?");
    let faults = Vec::from_iter(differences(&older, &newer));
    ensure!(
        faults.is_empty(),
        "a verifier removes code that the other keeps:\n{}\nWrite these so that both agree. The \
         listings are in {} and beside it.",
        faults.join("\n"),
        interop::evidence_of(Series::V6_1).display()
    );
    Ok(())
}

fn branches(kernel: Series) -> Result<Branches> {
    let mut branches = Branches::new();
    for entry in fs::read_dir(interop::evidence_of(kernel))? {
        let entry = entry?;
        let program = entry.file_name().to_string_lossy().into_owned();
        count(&program, &fs::read_to_string(entry.path())?, &mut branches);
    }
    Ok(branches)
}

fn count(program: &str, listing: &str, branches: &mut Branches) {
    // A hook whose arguments have changed is compiled twice from one source.
    let plain = |name: &str| name.trim_end_matches("_idmap").to_owned();
    let mut function = "";
    for line in listing.lines() {
        if let Some((head, _)) = line.strip_suffix("):").and_then(|line| line.split_once('(')) {
            function = head.rsplit(' ').next().unwrap_or(head);
        } else if line.contains(") if ") {
            *branches.entry((plain(program), plain(function))).or_default() += 1;
        }
    }
}

/// Hooks that the older kernel does not have are left out.
fn differences<'a>(older: &'a Branches, newer: &'a Branches) -> impl Iterator<Item = String> {
    let is_shared = |program: &str| older.keys().any(|(other, _)| other == program);
    let only_newer = newer.keys().filter(move |key| !older.contains_key(key) && is_shared(&key.0));
    older.keys().chain(only_newer).filter_map(move |key @ (program, function)| {
        let [old, new] = [older, newer].map(|kept| kept.get(key).copied().unwrap_or(0));
        (old != new)
            .then(|| format!("{function} in {program}: {old} branches on 6.1, {new} on 6.12"))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lost_branch_and_a_lost_function_are_named_but_a_newer_hook_is_not() {
        let branch = "   9: (15) if r0 == 0x0 goto pc+1\n";
        let [mut older, mut newer] = [Branches::new(), Branches::new()];
        count("open", &format!("i32 open(u8 * ctx):\n{branch}  10: (95) exit\n"), &mut older);
        let whole = format!("i32 open(u8 * ctx):\n{branch}{branch}bool permit(u8 a):\n{branch}");
        count("open", &whole, &mut newer);
        count("acl", &format!("i32 acl(u8 * ctx):\n{branch}"), &mut newer);
        assert_eq!(
            Vec::from_iter(differences(&older, &newer)),
            [
                "open in open: 1 branches on 6.1, 2 on 6.12",
                "permit in open: 0 branches on 6.1, 1 on 6.12"
            ]
        );
    }
}
