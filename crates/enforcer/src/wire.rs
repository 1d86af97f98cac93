//! Encoding values and descriptors into a [`Message`].

use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::vec;

use borsh::{BorshDeserialize, BorshSerialize};
use drp_privsep::Message;

/// A file descriptor, as an argument or a result.
#[derive(Debug)]
pub struct Descriptor(pub OwnedFd);

/// What is left to read of a message.
pub struct Reader<'a> {
    bytes: &'a [u8],
    descriptors: vec::Drain<'a, OwnedFd>,
}

impl<'a> Reader<'a> {
    pub fn new(message: &'a mut Message) -> Self {
        Self { bytes: &message.bytes, descriptors: message.descriptors.drain(..) }
    }

    /// Fails if anything is left.
    pub fn finish(self) -> io::Result<()> {
        match (self.bytes.len(), self.descriptors.len()) {
            (0, 0) => Ok(()),
            _ => Err(io::Error::new(ErrorKind::InvalidData, "a message is longer than its type")),
        }
    }
}

pub trait Wire: Sized {
    fn put(self, message: &mut Message) -> io::Result<()>;
    fn take(reader: &mut Reader<'_>) -> io::Result<Self>;
}

impl<T: BorshSerialize + BorshDeserialize> Wire for T {
    fn put(self, message: &mut Message) -> io::Result<()> {
        self.serialize(&mut message.bytes)
    }

    fn take(reader: &mut Reader<'_>) -> io::Result<Self> {
        Self::deserialize(&mut reader.bytes)
    }
}

impl Wire for Descriptor {
    fn put(self, message: &mut Message) -> io::Result<()> {
        message.descriptors.push(self.0);
        Ok(())
    }

    fn take(reader: &mut Reader<'_>) -> io::Result<Self> {
        let missing = || io::Error::other("a descriptor did not arrive; too many may be open");
        reader.descriptors.next().map(Self).ok_or_else(missing)
    }
}
