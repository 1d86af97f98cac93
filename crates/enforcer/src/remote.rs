//! The core's end of the connection to an enforcer in another process.

use std::sync::Mutex;

use drp_privsep::{Channel, Message, lock};

use crate::types::{Error, Result};
use crate::wire::{Reader, Wire};

/// How many channels are kept open between calls.
const MAX_IDLE: usize = 4;

/// An [`Enforcer`](crate::Enforcer) in another process.
///
/// Each call has a channel to itself, and the enforcer has a thread for each channel. So a call that
/// waits, as on a user's filesystem, never delays the ending of a sandbox.
pub struct Remote {
    /// New channels are sent over this.
    control: Mutex<Channel>,
    idle: Mutex<Vec<Channel>>,
}

impl Remote {
    /// `control` leads to [`serve`](crate::serve).
    pub fn new(control: Channel) -> Self {
        Self { control: Mutex::new(control), idle: Mutex::default() }
    }

    pub(crate) fn call<T: Wire>(&self, request: Message) -> Result<T> {
        let idle = lock(&self.idle).pop();
        let channel = idle.map_or_else(|| self.open_channel(), Ok)?;
        let exchange = channel.send(&request).and_then(|()| channel.receive());
        let mut reply = exchange
            .map_err(|error| Error::Failed(format!("the enforcer did not answer: {error}")))?;
        let mut idle = lock(&self.idle);
        if idle.len() < MAX_IDLE {
            idle.push(channel);
        }
        drop(idle);
        let mut reader = Reader::new(&mut reply);
        <Result<()>>::take(&mut reader)??;
        Ok(T::take(&mut reader)?)
    }

    fn open_channel(&self) -> Result<Channel> {
        let (ours, theirs) = Channel::pair()?;
        lock(&self.control)
            .send(&Message { bytes: Vec::new(), descriptors: vec![theirs.into()] })?;
        Ok(ours)
    }
}
