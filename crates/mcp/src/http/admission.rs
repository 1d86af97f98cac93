//! Admission of HTTP requests: refuses those from web pages, and those that claim an agent's
//! identity without a DPoP proof.

use std::collections::{HashSet, VecDeque};
use std::net::SocketAddr;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use axum::http::{HeaderMap, Method, StatusCode, Uri};
use drp_protocol::digest::Digest;
use drp_protocol::reason::{Reason, Refused};
use drp_protocol::tool_calls::dpop::{MAX_AGE_SECONDS, Proof};
use drp_protocol::tool_calls::identity::Identity;
use jiff::Timestamp;

use super::rejection::Rejection;
use crate::headers::DPOP;
use crate::sync::lock;

pub const PATH: &str = "/mcp";

/// A proof may be dated in the future, so it can be valid for twice the maximum age.
const REPLAY_WINDOW: Duration = Duration::from_secs(2 * MAX_AGE_SECONDS.unsigned_abs() + 2);
const MAX_USED_PROOFS: usize = 500_000;

pub struct Admission {
    /// The URLs of this endpoint. A proof must name one of them, whatever the request says.
    urls: Vec<Uri>,
    used: Mutex<Used>,
}

/// The proofs that have been used.
#[derive(Default)]
struct Used {
    known: HashSet<Digest>,
    by_age: VecDeque<(Instant, Digest)>,
}

pub fn unauthorized(refused: Refused) -> Rejection {
    Rejection::new(StatusCode::UNAUTHORIZED, refused)
}

impl Admission {
    pub fn new(address: SocketAddr, public_url: Option<&str>) -> Result<Self> {
        ensure!(
            public_url.is_none_or(drp_web::is_url),
            "--public-url must be an http:// or https:// address"
        );
        ensure!(
            public_url.is_some() || !address.ip().is_unspecified(),
            "on all addresses, it needs --public-url"
        );
        let alias = address.ip().is_loopback().then(|| format!("localhost:{}", address.port()));
        let own = [address.to_string()]
            .into_iter()
            .chain(alias)
            .map(|host| format!("http://{host}{PATH}"));
        let urls = public_url.map(str::to_owned).into_iter().chain(own).map(|url| url.parse());
        Ok(Self { urls: urls.collect::<Result<_, _>>()?, used: Mutex::default() })
    }

    /// Returns the request's proof, unverified. The `Host` must be a known one, against DNS
    /// rebinding.
    pub fn admit(&self, method: &Method, headers: &HeaderMap) -> Result<Option<Proof>, Rejection> {
        let text = |name: &str| headers.get(name).and_then(|value| value.to_str().ok());
        let url = self
            .urls
            .iter()
            .find(|url| url.authority().zip(text("host")).is_some_and(|(own, host)| own == host));
        let url = url.filter(|_| !headers.contains_key("origin")).ok_or_else(|| {
            Rejection::new(
                StatusCode::FORBIDDEN,
                "web pages are not served, and another host's name needs --public-url",
            )
        })?;
        let jwt = text(DPOP).filter(|_| headers.get_all(DPOP).iter().count() == 1);
        Ok(jwt.map(|jwt| Proof {
            jwt: jwt.to_owned(),
            method: method.to_string(),
            url: url.to_string(),
        }))
    }

    /// An anonymous client needs no proof.
    pub fn authenticate(
        &self,
        identity: Option<&Identity>,
        proof: Option<&Proof>,
    ) -> Result<(), Rejection> {
        let Some(identity) = identity else { return Ok(()) };
        let proven = identity.prove(proof, Timestamp::now()).map_err(unauthorized)?;
        let Used { known, by_age } = &mut *lock(&self.used);
        while let Some((_, old)) = by_age.pop_front_if(|(at, _)| at.elapsed() > REPLAY_WINDOW) {
            known.remove(&old);
        }
        let name = Digest::of(proven.key + &proven.id);
        if known.len() >= MAX_USED_PROOFS {
            return Err(Rejection::new(
                StatusCode::TOO_MANY_REQUESTS,
                "too many proofs have come; try again in two minutes",
            ));
        } else if !known.insert(name) {
            return Err(unauthorized(
                Reason::InvalidProof
                    .because("the DPoP proof has been used; make one for each request"),
            ));
        }
        by_age.push_back((Instant::now(), name));
        Ok(())
    }
}
