//! Moving bytes from one socket to another without copying them through the relay.

use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, OwnedFd};

use rustix::pipe::{PipeFlags, SpliceFlags, fcntl_setpipe_size, pipe_with, splice};
use tokio::io::Interest;
use tokio::net::TcpStream;
use tokio::sync::Semaphore;

const SIZE: usize = 1 << 20;

/// A reader that stalls keeps its pipe, and the relay's user has 64 MiB for all of its pipes.
static PIPES: Semaphore = Semaphore::const_new(16);

/// Moves what has arrived, for as long as more does. Waiting, and the end of the stream, are left to
/// a plain read, as is all of the work if there is no pipe to be had. So an idle connection holds none.
pub async fn move_burst(from: &TcpStream, to: &TcpStream) -> io::Result<()> {
    let Ok(_turn) = PIPES.try_acquire() else { return Ok(()) };
    let Ok((outlet, inlet)) = open() else { return Ok(()) };
    loop {
        let mut held = match shift(from, &inlet, SIZE) {
            Err(error) if error.kind() != ErrorKind::WouldBlock => return Err(error),
            Ok(0) | Err(_) => return Ok(()),
            Ok(held) => held,
        };
        while held > 0 {
            match to.async_io(Interest::WRITABLE, || shift(&outlet, to, held)).await? {
                0 => return Err(ErrorKind::WriteZero.into()),
                sent => held -= sent,
            }
        }
        // Other connections have the same thread.
        tokio::task::yield_now().await;
    }
}

fn open() -> io::Result<(OwnedFd, OwnedFd)> {
    let (outlet, inlet) = pipe_with(PipeFlags::CLOEXEC | PipeFlags::NONBLOCK)?;
    fcntl_setpipe_size(&inlet, SIZE)?;
    Ok((outlet, inlet))
}

fn shift(from: impl AsFd, to: impl AsFd, most: usize) -> io::Result<usize> {
    Ok(splice(from, None, to, None, most, SpliceFlags::NONBLOCK)?)
}
