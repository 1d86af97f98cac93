//! Reading request bodies, within a limit for each and a memory budget for all.

use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, Bytes};
use axum::extract::{FromRequest, Request};
use drp_protocol::reason::{Reason, Refused};
use http_body_util::BodyExt as _;
use hyper::body::Incoming;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::reply::Reply;

/// The default limit on a body. Bodies this small do not count against the [`Budget`], so large
/// ones cannot block them.
pub const SMALL_BODY: usize = 16 << 10;
const BUDGET_BYTES: usize = 256 << 20;
const BODY_TIMEOUT: Duration = Duration::from_secs(30);

/// One request's part of the [`Budget`], which is given back when this is dropped.
pub type Share = Option<Arc<OwnedSemaphorePermit>>;

/// The memory that all large bodies may take together.
pub struct Budget(Arc<Semaphore>);

impl Budget {
    pub fn new() -> Self {
        Self(Semaphore::new(BUDGET_BYTES).into())
    }

    /// Reads a request's whole body into memory, where [`Payload`] finds it.
    pub async fn buffer(
        &self,
        request: Request<Incoming>,
        limit: usize,
    ) -> Result<Request, Refused> {
        let (mut head, body) = request.into_parts();
        let received = tokio::time::timeout(BODY_TIMEOUT, self.receive(body, limit)).await;
        let (bytes, share) = received.map_err(|_| cut_off())??;
        head.extensions.insert::<Share>(share);
        Ok(Request::from_parts(head, Body::from(bytes)))
    }

    /// The budget is charged as bytes arrive, so a large `Content-Length` alone reserves nothing.
    async fn receive(&self, mut body: Incoming, limit: usize) -> Result<(Vec<u8>, Share), Refused> {
        let (mut bytes, mut permit) = (Vec::new(), None);
        while let Some(frame) = body.frame().await {
            let data = frame.map_err(|_| cut_off())?.into_data().unwrap_or_default();
            bytes.extend_from_slice(&data);
            if bytes.len() > limit {
                return Err(Reason::BadRequest
                    .because(format_args!("this request may have {} KiB", limit >> 10)));
            } else if bytes.len() > SMALL_BODY {
                let more = Arc::clone(&self.0).try_acquire_many_owned(data.len() as u32);
                let mut more = more.map_err(|_| {
                    Reason::ResourcesExhausted.because("too many large requests are arriving")
                })?;
                permit.take().into_iter().for_each(|held| more.merge(held));
                permit = Some(more);
            }
        }
        Ok((bytes, permit.map(Arc::new)))
    }
}

/// Extracts the body that the server has read.
pub struct Payload {
    pub bytes: Bytes,
    /// Keep this for as long as the body, or what is made from it, is in memory.
    pub share: Share,
}

impl<S: Sync> FromRequest<S> for Payload {
    type Rejection = Reply;

    async fn from_request(mut request: Request, _: &S) -> Result<Self, Reply> {
        let share = request.extensions_mut().remove::<Share>().flatten();
        let body = request.into_body().collect().await.map_err(|_| cut_off())?;
        Ok(Self { bytes: body.to_bytes(), share })
    }
}

fn cut_off() -> Refused {
    Reason::BadRequest.because("the request did not arrive whole")
}
