//! Keeping the limits of the cgroup that a caller leaves.
//!
//! Each level of the caller's path that has limits gets a group with the same limits, and the
//! session goes below those. Sessions that come from one unit or slice share its group, so launching
//! more of them gains nothing.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, ensure};
use drp_common::cgroups::HIERARCHY;

use super::roots;
use crate::digest::sha256;

/// How the name of such a group begins.
const PREFIX: &str = "limits-";
/// How many cgroups may lie above a caller, and how many of those may have limits.
const MAX_DEPTH: usize = 64;
const MAX_LEVELS: usize = 16;

/// A line to write to a file of a cgroup.
type Limit = (String, String);

/// Makes the groups for `caller` below `root`, and returns the lowest.
pub fn mirror(caller: &Path, root: &Path) -> Result<PathBuf> {
    let levels = caller.ancestors().take_while(|level| *level != Path::new(HIERARCHY));
    ensure!(levels.clone().count() <= MAX_DEPTH, "it is more than {MAX_DEPTH} cgroups deep");
    let mut limited = Vec::new();
    for level in levels {
        let limits = read(level).with_context(|| format!("cannot read {}", level.display()))?;
        limited.extend((!limits.is_empty()).then_some((level, limits)));
    }
    ensure!(limited.len() <= MAX_LEVELS, "more than {MAX_LEVELS} cgroups above it have limits");
    limited.iter().rev().try_fold(root.to_owned(), |parent, (level, limits)| {
        make_group(&parent, level, limits).inspect_err(|_| prune(&parent))
    })
}

/// A group is named after the level's path, so a unit that restarts gets no second allowance, and
/// after its limits, so a changed limit holds from the next launch on.
fn make_group(parent: &Path, level: &Path, limits: &[Limit]) -> Result<PathBuf> {
    let digest = sha256(format!("{level:?} {limits:?}").as_bytes());
    let group = parent.join(format!("{PREFIX}{}", hex::encode(&digest[..16])));
    match fs::create_dir(&group) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => return Ok(group),
        made => made?,
    }
    let copy = |(file, line): &Limit| {
        let copied = roots::enable(file.split('.').next().unwrap_or(file), parent)
            .and_then(|()| fs::write(group.join(file), line));
        // Processors that are reserved for the caller's cgroup would be replaced by all the others.
        let effective = |cgroup: &Path| fs::read(cgroup.join(format!("{file}.effective"))).ok();
        let failure = || format!("the limit `{file}` of {} cannot be kept", level.display());
        copied.with_context(failure)?;
        ensure!(!file.starts_with("cpuset.") || effective(&group) == effective(level), failure());
        Ok(())
    };
    limits.iter().try_for_each(copy).inspect_err(|_| drop(fs::remove_dir(&group)))?;
    Ok(group)
}

/// The kernel holds a fork to `pids.max`, but not a process that is moved in.
pub fn check_room(lowest: &Path) -> Result<()> {
    for group in lowest.ancestors().take_while(|cgroup| is_group(cgroup)) {
        let number =
            |file: &str| fs::read_to_string(group.join(file)).ok()?.trim().parse::<u64>().ok();
        if let (Some(current), Some(most)) = (number("pids.current"), number("pids.max")) {
            ensure!(
                current < most,
                "the sessions from its cgroup already have all {most} processes that it allows"
            );
        }
    }
    Ok(())
}

pub fn is_group(cgroup: &Path) -> bool {
    cgroup.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(PREFIX.as_bytes()))
}

/// Removes `cgroup` and those above it, for as long as they are groups with nothing in them.
pub fn prune(cgroup: &Path) {
    let mut groups = cgroup.ancestors().take_while(|cgroup| is_group(cgroup));
    drop(groups.try_for_each(fs::remove_dir));
}

/// Every controller calls its ceilings `*.max` or `*.high`, except `cpuset`.
fn read(cgroup: &Path) -> Result<Vec<Limit>> {
    let mut limits = Vec::new();
    for entry in fs::read_dir(cgroup)? {
        let entry = entry?;
        let file = entry.file_name().to_string_lossy().into_owned();
        let is_ceiling =
            [".max", ".high", "cpuset.cpus", "cpuset.mems"].iter().any(|end| file.ends_with(end));
        if is_ceiling && entry.file_type()?.is_file() {
            let text = fs::read_to_string(entry.path())?;
            let lines = text.lines().filter(|line| is_limit(&file, line));
            limits.extend(lines.map(|line| (file.clone(), line.to_owned())));
        }
    }
    limits.sort();
    Ok(limits)
}

fn is_limit(file: &str, line: &str) -> bool {
    // `hugetlb` can show no limit as a number close to 2^63.
    let is_finite =
        |value: &str| value != "max" && !value.parse().is_ok_and(|number: u64| number >= 1 << 62);
    let mut words = line.split_whitespace();
    match file {
        // A quota, and then its period.
        "cpu.max" => words.next().is_some_and(is_finite),
        _ if line.contains('=') => {
            words.filter_map(|word| word.split_once('=')).any(|(_, value)| is_finite(value))
        }
        _ => words.next_back().is_some_and(is_finite),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_controllers_way_of_saying_unlimited_is_known() {
        for (file, unlimited, limited) in [
            ("memory.swap.max", "max", "0"),
            ("cpu.max", "max 100000", "50000 100000"),
            ("cpuset.cpus", "", "0-1"),
            ("io.max", "8:0 rbps=max wbps=max", "8:0 rbps=max wbps=1048576"),
            ("misc.max", "sev max", "sev 4"),
            ("hugetlb.2MB.max", "9223372036854771712", "2097152"),
        ] {
            assert_eq!(
                [unlimited, limited].map(|line| is_limit(file, line)),
                [false, true],
                "{file}"
            );
        }
    }
}
