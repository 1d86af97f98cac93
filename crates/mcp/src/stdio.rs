//! Serving one client over a pair of byte streams, with one message on each line.

use std::io::{BufReader, Read, Write};
use std::sync::{Arc, Mutex, mpsc};

use anyhow::Result;
use drp_protocol::api::Behalf;

use crate::lines::{next, write};
use crate::link::{Link, Outgoing, Shared};
use crate::message::{MAX_FROM_CLIENT, Message, RpcError};
use crate::sync::lock;

/// Serves one client until its server ends, and returns that one's status.
pub fn serve(
    proxy: &Arc<Shared>,
    behalf: Behalf,
    input: impl Read + Send + 'static,
    output: impl Write + Send + 'static,
) -> Result<u8> {
    let (output, (ended, status)) = (Mutex::new(output), mpsc::channel());
    let link = Link::open(proxy, move |outgoing| match outgoing {
        // A client that has gone is noticed at its input.
        Outgoing::Message(_, bytes) => drop(write(&mut *lock(&output), bytes)),
        Outgoing::End(status) => drop(ended.send(status)),
    })?;
    std::thread::Builder::new().spawn(move || {
        let mut input = BufReader::with_capacity(1 << 16, input);
        while let Some(line) = next(&mut input, MAX_FROM_CLIENT) {
            match line
                .map_err(|ends| RpcError::too_long(&ends, MAX_FROM_CLIENT))
                .and_then(Message::parse)
            {
                Ok(message) => link.on_client_message(message, &behalf),
                Err(error) => link.refuse(&error),
            }
        }
        link.close();
    })?;
    Ok(status.recv()?)
}
