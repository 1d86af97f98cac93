//! What the child tells the launcher once it is confined: its session, and perhaps a descriptor.

use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd as _, OwnedFd};
use std::os::unix::net::UnixStream;

use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};

pub fn send(launcher: &UnixStream, session: &str, descriptor: Option<OwnedFd>) -> io::Result<()> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let descriptors: Vec<_> = descriptor.iter().map(|descriptor| descriptor.as_fd()).collect();
    let mut control = SendAncillaryBuffer::new(&mut space);
    control.push(SendAncillaryMessage::ScmRights(&descriptors));
    sendmsg(launcher, &[IoSlice::new(session.as_bytes())], &mut control, SendFlags::NOSIGNAL)?;
    Ok(())
}

/// `None` if the child ended without being confined.
pub fn receive(child: &UnixStream) -> Option<(String, Option<OwnedFd>)> {
    let (mut space, mut text) =
        ([MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))], [0; 64]);
    let mut control = RecvAncillaryBuffer::new(&mut space);
    let receive =
        || recvmsg(child, &mut [IoSliceMut::new(&mut text)], &mut control, RecvFlags::CMSG_CLOEXEC);
    let length =
        Some(rustix::io::retry_on_intr(receive).ok()?.bytes).filter(|&length| length > 0)?;
    let descriptor = control.drain().find_map(|message| match message {
        RecvAncillaryMessage::ScmRights(mut descriptors) => descriptors.next(),
        _ => None,
    });
    Some((String::from_utf8_lossy(&text[..length]).into_owned(), descriptor))
}
