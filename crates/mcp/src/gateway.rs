//! A proxy outside the agent's session, and the agent's end of it. The agent can reach the socket
//! and nothing behind it, and the daemon learns from the kernel whose each connection is.

use std::fs::{self, Permissions};
use std::io::{self, ErrorKind};
use std::net::Shutdown;
use std::os::fd::AsRawFd as _;
use std::os::unix::fs::{FileTypeExt as _, PermissionsExt as _};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use anyhow::{Context as _, Result, ensure};
use drp_client::Daemon;
use drp_client::membership::is_inside_session;
use drp_protocol::api::{Behalf, Gateway};
use serde_json::Value;

use crate::link::{MAX_CLIENTS, Shared};
use crate::message::{REFUSED, RpcError};
use crate::{lines, stdio};

pub fn serve(proxy: &Arc<Shared>, daemon: &Daemon, path: &Path) -> Result<()> {
    ensure!(
        !is_inside_session(),
        "this is inside a session; start it outside, and use --connect here"
    );
    let is_stale =
        UnixStream::connect(path).is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused);
    if is_stale && fs::symlink_metadata(path)?.file_type().is_socket() {
        fs::remove_file(path)?;
    }
    let listener =
        UnixListener::bind(path).with_context(|| format!("cannot listen at {}", path.display()))?;
    fs::set_permissions(path, Permissions::from_mode(0o600))?;
    daemon.add_gateway(&Gateway { descriptor: listener.as_raw_fd() })?;
    proxy.diagnostics.note(format_args!("listening at {}", path.display()));

    let clients = Arc::new(());
    loop {
        let Ok((stream, _)) = listener.accept() else {
            // Out of descriptors.
            thread::sleep(Duration::from_millis(100));
            continue;
        };
        let (proxy, slot) = (Arc::clone(proxy), Arc::clone(&clients));
        let has_room = Arc::strong_count(&slot) <= MAX_CLIENTS + 1;
        drop(thread::Builder::new().spawn(move || {
            if let Err(error) = serve_client(&proxy, &stream, has_room) {
                proxy.diagnostics.note(format_args!("a client is not served: {error:#}"));
                drop(lines::write(
                    &mut &stream,
                    RpcError::new(&Value::Null, REFUSED, format_args!("{error:#}"))
                        .to_json()
                        .to_string()
                        .into(),
                ));
            }
            drop((stream.shutdown(Shutdown::Both), slot));
        }));
    }
}

fn serve_client(proxy: &Arc<Shared>, stream: &UnixStream, has_room: bool) -> Result<u8> {
    ensure!(has_room, "{MAX_CLIENTS} clients are connected already");
    // The link holds this descriptor while it can make requests, so the number is not reused.
    let output = stream.try_clone()?;
    let behalf = Behalf { connection: Some(output.as_raw_fd()), credentials: None };
    proxy.authorizer.permits(std::iter::empty(), &behalf)?;
    stdio::serve(proxy, behalf, stream.try_clone()?, output)
}

/// Joins standard input and output to a gateway.
pub fn bridge(path: &Path) -> Result<()> {
    let stream = UnixStream::connect(path).with_context(|| {
        format!("cannot reach {}; the user starts `drpctl mcp --listen` there, and grants it with --connect", path.display())
    })?;
    let mut sender = stream.try_clone()?;
    thread::Builder::new()
        .spawn(move || drop((pump(io::stdin(), &mut sender), sender.shutdown(Shutdown::Write))))?;
    pump(&stream, io::stdout().lock())?;
    Ok(())
}

/// Unlike `io::copy`, it holds nothing back.
fn pump(mut from: impl io::Read, mut to: impl io::Write) -> io::Result<()> {
    let mut buffer = vec![0; 1 << 16];
    loop {
        match from.read(&mut buffer) {
            Ok(0) => return Ok(()),
            Ok(length) => to.write_all(&buffer[..length]).and_then(|()| to.flush())?,
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
}
