//! Starting the relay, socket makers and file readers.

use std::fs;
use std::io::{self, ErrorKind, Read as _, Write as _};
use std::os::fd::OwnedFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use anyhow::{Context as _, Result, ensure};
use drp_privsep::helper::Role;
use drp_privsep::{Account, Channel, Message, root_owned};

use crate::callers::Caller;
use crate::cgroup::Cgroup;
use crate::digest::random;
use crate::hashing::Tickets;
use crate::process::Process;
use crate::settings::Settings;

/// Where relays listen for the core. The number is the version of what the two say to each other.
const RELAYS: &str = "relays-1";
const MAKER_START_TIMEOUT: Duration = Duration::from_secs(10);

/// Asks the main thread, the only one that may start a program, to start a helper.
pub struct Spawn {
    pub role: Role,
    pub account: Account,
    pub setup: Message,
    pub reply: mpsc::Sender<io::Result<(Process, Channel)>>,
}

pub struct Helpers {
    spawn: Box<dyn Fn(Spawn) + Send + Sync>,
    relay_account: Account,
    /// Only root can enter it.
    relays: PathBuf,
    earlier_relays: Vec<u64>,
}

impl Helpers {
    pub fn new(settings: &Settings, spawn: impl Fn(Spawn) + Send + Sync + 'static) -> Result<Self> {
        let relays = settings.socket.with_file_name(RELAYS);
        root_owned::directory(&relays, 0o700)?;
        let names = fs::read_dir(&relays)?.flatten().map(|entry| entry.file_name());
        let earlier_relays = names.filter_map(|name| name.to_str()?.parse().ok()).collect();
        Ok(Self {
            spawn: Box::new(spawn),
            relay_account: settings.relay.clone(),
            relays,
            earlier_relays,
        })
    }

    /// The relay gets a socket to listen on, so that a later daemon can reach it too.
    pub fn start_relay(&self) -> Result<OwnedFd> {
        let number = u64::from(u32::from_ne_bytes(random()?));
        let listener = UnixListener::bind(self.relays.join(number.to_string()))?;
        let connection = self.connect_to_relay(number)?;
        self.start(Role::Relay, self.relay_account.clone(), vec![listener.into()])?;
        Ok(connection)
    }

    pub fn earlier_relays(&self) -> &[u64] {
        &self.earlier_relays
    }

    pub fn connect_to_relay(&self, number: u64) -> io::Result<OwnedFd> {
        let path = self.relays.join(number.to_string());
        UnixStream::connect(&path).map(OwnedFd::from).inspect_err(|error| {
            if error.kind() == ErrorKind::ConnectionRefused {
                drop(fs::remove_file(&path));
            }
        })
    }

    /// The maker joins the session only once it has no privileges, and needs no more files. It ends
    /// with the session, or when its connection is closed.
    pub fn start_socket_maker(&self, cgroup: &Cgroup) -> Result<OwnedFd> {
        let (maker, channel) =
            self.start(Role::SocketMaker, self.relay_account.clone(), Vec::new())?;
        let mut connection = UnixStream::from(OwnedFd::from(channel));
        connection.set_read_timeout(Some(MAKER_START_TIMEOUT))?;
        connection.read_exact(&mut [0]).context("it did not start")?;
        ensure!(!maker.has_ended()?, "it has ended");
        cgroup.enrol(maker.pid)?;
        connection.write_all(&[0])?;
        Ok(connection.into())
    }

    /// The reader gets the caller's root directory, and a channel on which it can only ask for tickets.
    pub fn start_file_reader(&self, caller: &Caller, tickets: Arc<Tickets>) -> Result<OwnedFd> {
        let (root, account) = caller.process.root_and_account()?;
        ensure!(account.uid == caller.uid, "the process has changed its user");
        let (ours, theirs) = Channel::pair()?;
        std::thread::Builder::new().spawn(move || tickets.serve(&ours))?;
        Ok(self.start(Role::FileReader, account, vec![root, theirs.into()])?.1.into())
    }

    fn start(
        &self,
        role: Role,
        account: Account,
        descriptors: Vec<OwnedFd>,
    ) -> Result<(Process, Channel)> {
        let (reply, started) = mpsc::channel();
        (self.spawn)(Spawn {
            role,
            account,
            setup: Message { bytes: Vec::new(), descriptors },
            reply,
        });
        started.recv()?.context("cannot start a process")
    }
}
