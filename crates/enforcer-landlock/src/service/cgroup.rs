//! A cgroup for a session whose receipt has limits. It is made beside its caller's, where that is delegated.

use std::fs;
use std::path::{Path, PathBuf};

use drp_common::cgroups::{HIERARCHY, path_in};
use drp_enforcer::{Error, Limits, LimitsReached, limits};

use crate::proc::{self, Process};

/// The limits that a session would shed by leaving its caller's cgroup, with their controllers.
const INHERITED: [(&str, &str); 4] =
    [("memory", "memory.max"), ("memory", "memory.high"), ("pids", "pids.max"), ("cpu", "cpu.max")];

pub struct Cgroup(PathBuf);

impl Cgroup {
    /// `None` if there are no limits.
    pub fn for_limits(caller: &Process, name: &str, wanted: Limits) -> Result<Option<Self>, Error> {
        if wanted.memory.is_none() && wanted.processes.is_none() {
            return Ok(None);
        }
        let undelegated = |cause: &dyn std::fmt::Display| {
            Error::UnenforceableLimit(format!(
                "the receipt's limit on {} needs a cgroup that is delegated to you ({cause}); launch with \
                 `systemd-run --user --scope drpctl launch ...`, or issue a receipt without the limit",
                if wanted.memory.is_some() { "memory" } else { "processes" }
            ))
        };
        let membership = caller.inspect(|pid| proc::read(pid, "cgroup")).map_err(Error::failed)?;
        let own = path_in(&membership).filter(|path| !path.is_empty() && !path.starts_with(".."));
        let own = Path::new(HIERARCHY).join(own.ok_or_else(|| undelegated(&"it is in none"))?);
        let path = own.with_file_name(format!("drp-{name}"));
        fs::create_dir(&path)
            .map_err(|error| undelegated(&format_args!("{}: {error}", path.display())))?;
        let cgroup = Self(path);

        let enable = |controller: &str| {
            fs::write(own.with_file_name("cgroup.subtree_control"), format!("+{controller}"))
        };
        for (controller, file) in INHERITED {
            if let Some(limit) =
                fs::read_to_string(own.join(file)).ok().filter(|limit| !limit.starts_with("max"))
            {
                enable(controller).and_then(|()| fs::write(cgroup.0.join(file), limit))?;
            }
        }
        let lower = |wanted: u64, file: &str| {
            let inherited =
                fs::read_to_string(own.join(file)).ok().and_then(|limit| limit.trim().parse().ok());
            wanted.min(inherited.unwrap_or(u64::MAX))
        };
        let lowest = Limits {
            memory: wanted.memory.map(|bytes| lower(bytes, "memory.max")),
            processes: wanted.processes.map(|count| lower(count.into(), "pids.max") as u32),
        };
        limits::apply(&cgroup.0, lowest, enable).map(|()| Some(cgroup))
    }

    pub fn enrol(&self, process: &Process) -> std::io::Result<()> {
        fs::write(self.0.join("cgroup.procs"), process.pid.to_string())
    }

    pub fn limits_reached(&self) -> LimitsReached {
        limits::reached(&self.0)
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        drop(fs::remove_dir(&self.0));
    }
}
