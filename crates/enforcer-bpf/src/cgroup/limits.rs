//! A receipt's limits on memory and processes, which the session's cgroup enforces.

use std::io::{self, ErrorKind};

use drp_enforcer::{Error, Limits, LimitsReached};

use super::Cgroup;

/// The most that `pids.max` takes, which is as many processes as a kernel can have.
const MAX_PROCESSES: u32 = 1 << 22;

pub fn apply(cgroup: &Cgroup, limits: Limits) -> Result<(), Error> {
    let enforce = |controller: &str, set: &dyn Fn() -> io::Result<()>| {
        cgroup.enable(controller).and_then(|()| set()).map_err(|error| {
            Error::UnenforceableLimit(format!(
                "the receipt's limit needs the cgroup controller `{controller}` ({error}); see `drpctl doctor`"
            ))
        })
    };
    if let Some(bytes) = limits.memory {
        enforce("memory", &|| {
            cgroup.write("memory.max", bytes)?;
            // Or the rest would go to swap. A kernel without swap has no such file.
            cgroup.write("memory.swap.max", 0).or_else(|error| match error.kind() {
                ErrorKind::NotFound => Ok(()),
                _ => Err(error),
            })
        })?;
    }
    if let Some(processes) = limits.processes {
        enforce("pids", &|| cgroup.write("pids.max", processes.min(MAX_PROCESSES)))?;
    }
    Ok(())
}

/// How often the session has run into each limit, since it began.
pub fn reached(cgroup: &Cgroup) -> LimitsReached {
    let count = |controller: &str, event: &str| {
        cgroup.read(&format!("{controller}.max")).ok().filter(|limit| limit.trim() != "max")?;
        let events = cgroup.read(&format!("{controller}.events")).ok()?;
        events.lines().find_map(|line| line.strip_prefix(event)?.strip_prefix(' ')?.parse().ok())
    };
    LimitsReached {
        memory: count("memory", "oom_kill").unwrap_or(0),
        processes: count("pids", "max").unwrap_or(0),
    }
}
