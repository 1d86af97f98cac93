//! Every call that the core can make. For the BPF enforcer, this is all that stands between the core
//! and root.

use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::thread;

use borsh::{BorshDeserialize, BorshSerialize};
use drp_privsep::{Channel, Message};

use crate::remote::Remote;
use crate::types::*;
use crate::wire::{Descriptor, Reader, Wire};

/// Defines the trait, its implementation for [`Remote`], and the `dispatch` that answers that.
macro_rules! interface {
    ($($(#[$doc:meta])* fn $name:ident(&self $(, $argument:ident: $kind:ty)*) -> Result<$result:ty>;)*) => {
        /// Confines processes. Calls may come from many threads at once.
        pub trait Enforcer: Send + Sync {
            $($(#[$doc])* fn $name(&self $(, $argument: $kind)*) -> Result<$result>;)*
        }

        #[derive(BorshSerialize, BorshDeserialize)]
        #[expect(non_camel_case_types, reason = "these are the names of the methods")]
        enum Call {
            $($name,)*
        }

        impl Enforcer for Remote {
            $(fn $name(&self $(, $argument: $kind)*) -> Result<$result> {
                let mut request = Message::default();
                Call::$name.put(&mut request)?;
                $($argument.put(&mut request)?;)*
                self.call(request)
            })*
        }

        fn dispatch(enforcer: &dyn Enforcer, mut request: Reader<'_>, reply: &mut Message) -> Result<()> {
            match Call::take(&mut request)? {
                $(Call::$name => {
                    $(let $argument = <$kind as Wire>::take(&mut request)?;)*
                    request.finish()?;
                    Ok(enforcer.$name($($argument),*)?.put(reply)?)
                })*
            }
        }
    };
}

interface! {
    // The host.

    /// What the host can do.
    fn features(&self) -> Result<Features>;
    /// One attempt at a quote: its bytes, and the host's certificate table.
    fn quote(&self, report_data: [u8; 64]) -> Result<(Vec<u8>, Vec<u8>)>;
    /// Makes the API's socket, and keeps no copy. Clients believe a socket that root has made.
    fn listen(&self) -> Result<Descriptor>;
    /// Tells the service manager that the daemon is serving.
    fn announce_ready(&self, status: String) -> Result<()>;

    // Processes.

    /// The process that has made this connection to the API. Fails if it has ended, or is in a pid
    /// namespace that the enforcer cannot see.
    fn identify(&self, connection: Descriptor) -> Result<ProcessHandle>;
    /// Checks that the process holds the other end of the connection that it was identified by. Before
    /// Linux 6.5 a connection tells only a process id, which may have been reused since.
    fn confirm(&self, process: u64, connection: Descriptor) -> Result<()>;
    /// A child of a process that connected, of the same user and in no sandbox.
    fn child_of(&self, process: u64, pid: u32) -> Result<ProcessHandle>;
    /// A process's parent, which can only be waited for.
    fn parent_of(&self, process: u64) -> Result<ProcessHandle>;
    /// A process in a sandbox.
    fn member_of(&self, sandbox: SandboxId, pid: u32) -> Result<ProcessHandle>;
    /// Lets go of a process.
    fn forget(&self, process: u64) -> Result<()>;
    /// A descriptor that becomes readable when the process ends.
    fn exit_signal(&self, process: u64) -> Result<Descriptor>;
    /// The sandbox that the process is in now. Fails if it has ended.
    fn sandbox_of(&self, process: u64) -> Result<Option<SandboxId>>;
    /// Fails unless the process has applied the parts of a sandbox that only it can apply.
    fn check_confinable(&self, process: u64) -> Result<()>;
    /// Whether it can write to an NFSv4 mount, where a truncation cannot be denied.
    fn sees_writable_nfs4(&self, process: u64) -> Result<bool>;
    /// Hashes a program that the process has open, for a kernel that cannot.
    fn hash_program(&self, process: u64, descriptor: i32) -> Result<[u8; 32]>;
    /// From now on, notes the sandbox of whoever connects to this Unix socket of the process.
    fn watch_listener(&self, process: u64, descriptor: i32) -> Result<()>;
    /// The sandbox at the other end of a connection that the process has accepted on such a socket.
    fn sandbox_at(&self, process: u64, descriptor: i32) -> Result<Option<SandboxId>>;

    // Sandboxes.

    /// Those that an earlier daemon left.
    fn inherited(&self) -> Result<Vec<Inherited>>;
    /// Makes an empty sandbox for a process, with all the restrictions that the process has now.
    fn create(&self, process: u64, grant: Grant) -> Result<Sandbox>;
    /// Moves that process into it.
    fn enrol(&self, sandbox: SandboxId) -> Result<()>;
    /// Refuses the sandbox everything from this time on, unless this is called again. A host in a
    /// fleet extends it after each verified sync of revocations.
    fn set_sync_deadline(&self, sandbox: SandboxId, deadline: Option<BootTime>) -> Result<()>;
    /// Gives it a permit, in place of any before.
    fn permit(&self, sandbox: SandboxId, permit: Permit) -> Result<()>;
    /// Its permit, unless that is spent or has lapsed.
    fn unspent_permit(&self, sandbox: SandboxId) -> Result<Option<Permit>>;
    /// What it has been allowed and denied so far.
    fn counts(&self, sandbox: SandboxId) -> Result<Counts>;
    /// How often it has run into its limits.
    fn limits_reached(&self, sandbox: SandboxId) -> Result<LimitsReached>;
    /// Freezes or thaws its processes. A frozen process runs no further instruction, but can be killed.
    fn freeze(&self, sandbox: SandboxId, is_frozen: bool) -> Result<()>;
    /// From when this returns, the sandbox is refused everything. It never waits for a disk.
    fn end_lease(&self, sandbox: SandboxId, why: LeaseEnd) -> Result<()>;
    /// Kills its processes.
    fn kill(&self, sandbox: SandboxId) -> Result<()>;
    /// If it holds no process, makes sure that it never will again, and returns true. Its counts stay.
    fn dissolve(&self, sandbox: SandboxId) -> Result<bool>;
    /// Dissolves it, and frees its rules and counts. Fails while it holds a process.
    fn remove(&self, sandbox: SandboxId) -> Result<()>;

    // Helpers.

    /// Starts a relay, in place of any that this enforcer started before, and connects to it.
    fn start_relay(&self) -> Result<Descriptor>;
    /// The relays that earlier daemons may have left running.
    fn earlier_relays(&self) -> Result<Vec<u64>>;
    /// Connects to one of those. Fails if it has ended.
    fn connect_to_relay(&self, relay: u64) -> Result<Descriptor>;
    /// Starts a process in the sandbox that makes sockets for the relay, and connects to it.
    fn start_socket_maker(&self, sandbox: SandboxId) -> Result<Descriptor>;
    /// Starts a process with this one's user, groups and root directory, and connects to it.
    fn start_file_reader(&self, process: u64) -> Result<Descriptor>;
}

/// Answers the [`Remote`] at the other end of `control`, until that is closed.
pub fn serve(enforcer: &Arc<dyn Enforcer>, control: &Channel) -> io::Result<Infallible> {
    loop {
        for channel in control.receive()?.descriptors {
            let enforcer = Arc::clone(enforcer);
            // Without a thread, the channel is closed and its call fails.
            drop(thread::Builder::new().spawn(move || answer(&*enforcer, &channel.into())));
        }
    }
}

fn answer(enforcer: &dyn Enforcer, channel: &Channel) -> io::Result<Infallible> {
    loop {
        let (mut request, mut result) = (channel.receive()?, Message::default());
        let outcome = dispatch(enforcer, Reader::new(&mut request), &mut result);
        result.bytes.splice(..0, borsh::to_vec(&outcome)?);
        channel.send(&result)?;
    }
}
