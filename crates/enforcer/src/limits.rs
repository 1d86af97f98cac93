//! A receipt's limits on memory and processes, which the session's cgroup enforces.

use std::fs;
use std::io::{self, ErrorKind, Write as _};
use std::path::Path;

use crate::types::{Error, Limits, LimitsReached};

/// The most that `pids.max` takes, which is as many processes as a kernel can have.
const MAX_PROCESSES: u32 = 1 << 22;

/// Sets the limits of the cgroup at this path. `enable` gives it the files of a controller.
pub fn apply(
    cgroup: &Path,
    limits: Limits,
    enable: impl Fn(&str) -> io::Result<()>,
) -> Result<(), Error> {
    // Opened without `O_CREAT`, a file that the kernel lacks is reported as missing.
    let write = |file: &str, value: u64| {
        fs::File::options()
            .write(true)
            .open(cgroup.join(file))?
            .write_all(value.to_string().as_bytes())
    };
    let enforce = |controller: &str, set: &dyn Fn() -> io::Result<()>| {
        enable(controller).and_then(|()| set()).map_err(|error| {
            Error::UnenforceableLimit(format!(
                "the receipt's limit needs the cgroup controller `{controller}` ({error}); see `drpctl doctor`"
            ))
        })
    };
    if let Some(bytes) = limits.memory {
        enforce("memory", &|| {
            write("memory.max", bytes)?;
            // Or the rest would go to swap. A kernel without swap has no such file.
            write("memory.swap.max", 0).or_else(|error| match error.kind() {
                ErrorKind::NotFound => Ok(()),
                _ => Err(error),
            })
        })?;
    }
    if let Some(processes) = limits.processes {
        enforce("pids", &|| write("pids.max", processes.min(MAX_PROCESSES).into()))?;
    }
    Ok(())
}

/// How often the session has run into each limit, since it began.
pub fn reached(cgroup: &Path) -> LimitsReached {
    let read = |file: &str| fs::read_to_string(cgroup.join(file));
    let count = |controller: &str, event: &str| {
        read(&format!("{controller}.max")).ok().filter(|limit| limit.trim() != "max")?;
        let events = read(&format!("{controller}.events")).ok()?;
        events.lines().find_map(|line| line.strip_prefix(event)?.strip_prefix(' ')?.parse().ok())
    };
    LimitsReached {
        memory: count("memory", "oom_kill").unwrap_or(0),
        processes: count("pids", "max").unwrap_or(0),
    }
}
