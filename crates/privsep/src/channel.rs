//! Length-prefixed messages, with descriptors, between two processes.

use std::io::{self, ErrorKind, Read as _};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;

use crate::descriptors;

/// Room for the largest compiled scope, with its program hashes.
const MAX_BYTES: u32 = 32 << 20;

/// What is sent at one time.
#[derive(Debug, Default)]
pub struct Message {
    /// Its content.
    pub bytes: Vec<u8>,
    /// Up to [`descriptors::MAX`].
    pub descriptors: Vec<OwnedFd>,
}

/// One end of a socket pair. Its calls block.
#[derive(Debug)]
pub struct Channel(UnixStream);

impl Channel {
    /// Two that are connected.
    pub fn pair() -> io::Result<(Self, Self)> {
        UnixStream::pair().map(|(one, other)| (Self(one), Self(other)))
    }

    /// Sends a whole message.
    pub fn send(&self, message: &Message) -> io::Result<()> {
        let length = u32::try_from(message.bytes.len()).ok().filter(|&length| length <= MAX_BYTES);
        let frame = [&length.ok_or_else(too_long)?.to_le_bytes(), &message.bytes[..]].concat();
        let mut sent = descriptors::send(self, &frame, &message.descriptors)?;
        while sent < frame.len() {
            sent += descriptors::send(self, &frame[sent..], &[])?;
        }
        Ok(())
    }

    /// Waits for the next message. Fails with `UnexpectedEof` once the other end is closed.
    pub fn receive(&self) -> io::Result<Message> {
        let mut header = [0; 4];
        let (received, descriptors) = descriptors::receive(self, &mut header)?;
        (&self.0).read_exact(&mut header[received..])?;
        let length = Some(u32::from_le_bytes(header)).filter(|&length| length <= MAX_BYTES);
        let mut bytes = vec![0; length.ok_or_else(too_long)? as usize];
        (&self.0).read_exact(&mut bytes)?;
        Ok(Message { bytes, descriptors })
    }
}

fn too_long() -> io::Error {
    io::Error::new(ErrorKind::InvalidData, format!("a message is over {} MiB", MAX_BYTES >> 20))
}

impl AsFd for Channel {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl From<OwnedFd> for Channel {
    fn from(socket: OwnedFd) -> Self {
        Self(socket.into())
    }
}

impl From<Channel> for OwnedFd {
    fn from(channel: Channel) -> Self {
        channel.0.into()
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write as _;

    use super::*;

    #[test]
    fn a_large_message_arrives_whole_with_its_own_descriptors() {
        let ((sender, receiver), (passed, kept)) =
            (Channel::pair().unwrap(), Channel::pair().unwrap());
        let bytes = Vec::from_iter((0..=250).cycle().take(3 << 20));
        let large = Message { bytes: bytes.clone(), descriptors: vec![passed.into()] };
        std::thread::spawn(move || [Message::default(), large].map(|one| sender.send(&one)));

        assert!(receiver.receive().unwrap().descriptors.is_empty());
        let mut received = receiver.receive().unwrap();
        assert!(received.bytes == bytes);
        let passed = Channel::from(received.descriptors.remove(0));
        passed.send(&Message { bytes: vec![7], ..Message::default() }).unwrap();
        assert_eq!(kept.receive().unwrap().bytes, [7]);
        assert_eq!(receiver.receive().unwrap_err().kind(), ErrorKind::UnexpectedEof);
    }

    #[test]
    fn a_length_past_the_limit_is_refused_before_anything_is_allocated() {
        let (sender, receiver) = Channel::pair().unwrap();
        (&sender.0).write_all(&(MAX_BYTES + 1).to_le_bytes()).unwrap();
        assert_eq!(receiver.receive().unwrap_err().kind(), ErrorKind::InvalidData);
    }
}
