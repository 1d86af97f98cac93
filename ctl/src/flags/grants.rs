//! The flags that grant and deny.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use drp_authoring::Grants;
use drp_protocol::enforcer::{EnforcerError, EnforcerKind};

#[derive(clap::Args)]
pub struct GrantFlags {
    /// Add a preset, by name or file. `coding` is for development in the current directory
    #[arg(long, value_name = "NAME")]
    preset: Vec<String>,
    /// Grant reading a file, a directory and all below it, or a pattern
    #[arg(long, value_name = "PATH")]
    read: Vec<PathBuf>,
    /// Grant reading, writing and deleting
    #[arg(long, value_name = "PATH")]
    write: Vec<PathBuf>,
    /// Grant making new files in a directory or under a pattern, and using those alone
    #[arg(long, value_name = "PATH")]
    create: Vec<PathBuf>,
    /// Grant starting this program as it is now, and its interpreter if it is a script
    #[arg(long, value_name = "PROGRAM")]
    exec: Vec<OsString>,
    /// Grant starting any program there, such as one that the agent builds
    #[arg(long, value_name = "PATH")]
    run: Vec<PathBuf>,
    /// Grant reaching a host over TCP (port 443 by default), a URL's host, udp://HOST:PORT, the path of a
    /// Unix socket, or `ssh-agent`
    #[arg(long, value_name = "HOST[:PORT]")]
    connect: Vec<String>,
    /// Grant listening at HOST:PORT over TCP, or udp://HOST:PORT
    #[arg(long, value_name = "HOST:PORT")]
    listen: Vec<String>,
    /// Grant a scope entry as written, such as file:///var/log/app.log:write
    #[arg(long, value_name = "ENTRY")]
    allow: Vec<String>,
    /// Deny a path or pattern whatever is granted (a bare name matches anywhere), or add a
    /// boundary as written, such as deny:write:file:///srv/app/.git/**
    #[arg(long, value_name = "GLOB")]
    deny: Vec<PathBuf>,
    /// Leave out a boundary that would be added, written as `drpctl why` shows it
    #[arg(long, value_name = "BOUNDARY")]
    lift: Vec<String>,
    /// Pass this variable on, and remove all but the ordinary ones. A final `*` makes it a prefix
    #[arg(long, value_name = "NAME")]
    env: Vec<String>,
    #[command(flatten)]
    enforcers: EnforcerFlag,
}

#[derive(clap::Args)]
pub struct EnforcerFlag {
    /// Accept this enforcer: bpf, or landlock, which is rootless and weaker. Repeat it, or use
    /// commas, to accept both [default: for `run` the strongest here, for `delegate` the parent's,
    /// and otherwise bpf]
    #[arg(long = "enforcer", value_name = "NAME", value_delimiter = ',', value_parser = enforcer)]
    pub accepted: Vec<EnforcerKind>,
}

fn enforcer(name: &str) -> Result<EnforcerKind, EnforcerError> {
    name.trim().to_lowercase().parse()
}

impl GrantFlags {
    pub fn enforcers(&self) -> &[EnforcerKind] {
        &self.enforcers.accepted
    }

    pub fn grants(&self, socket: &Path) -> Grants {
        Grants {
            preset: self.preset.clone(),
            read: self.read.clone(),
            write: self.write.clone(),
            create: self.create.clone(),
            exec: self.exec.clone(),
            run: self.run.clone(),
            connect: self.connect.clone(),
            listen: self.listen.clone(),
            allow: self.allow.clone(),
            deny: self.deny.clone(),
            lift: self.lift.clone(),
            env: self.env.clone(),
            enforcer: self.enforcers.accepted.clone(),
            ..only_drpctl(socket)
        }
    }
}

/// Lets a session run this program and reach the daemon, for `drpctl why` and `drpctl request`.
pub fn only_drpctl(socket: &Path) -> Grants {
    Grants {
        daemon_socket: Some(socket.to_owned()),
        drpctl: std::env::current_exe().ok(),
        ..Grants::default()
    }
}
