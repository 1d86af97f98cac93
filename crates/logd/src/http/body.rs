//! Reading request bodies, within a limit for each and a memory budget for all.

use std::sync::Arc;

use drp_protocol::reason::{Reason, Refused};
use http_body_util::BodyExt as _;
use hyper::body::Incoming;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// Bodies of up to this many bytes need no share of [`ROOM`], so large ones cannot hold them up.
pub const SMALL: usize = 16 << 10;
pub const ROOM: usize = 256 << 20;

/// A request's part of the memory that large ones may take together.
pub(crate) type Share = Option<OwnedSemaphorePermit>;

/// Room is taken as the bytes arrive, so a mere promise of them holds none.
pub async fn receive(
    room: &Arc<Semaphore>,
    mut body: Incoming,
    limit: usize,
) -> Result<(Vec<u8>, Share), Refused> {
    let (mut bytes, mut share) = (Vec::new(), Share::None);
    while let Some(frame) = body.frame().await {
        let data = frame.map_err(|_| cut_off())?.into_data().unwrap_or_default();
        bytes.extend_from_slice(&data);
        if bytes.len() > limit {
            return Err(Reason::BadRequest
                .because(format_args!("this request may have {} KiB", limit >> 10)));
        } else if bytes.len() > SMALL {
            let more = Arc::clone(room).try_acquire_many_owned(data.len() as u32);
            let mut more = more.map_err(|_| {
                Reason::ResourcesExhausted.because("too many large requests are arriving")
            })?;
            share.take().into_iter().for_each(|held| more.merge(held));
            share = Some(more);
        }
    }
    Ok((bytes, share))
}

pub fn cut_off() -> Refused {
    Reason::BadRequest.because("the request did not arrive whole")
}
