//! Which requests are let in: none that a web page made, and none in an agent's name without proof.

use std::collections::{HashSet, VecDeque};
use std::net::IpAddr;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use axum::http::{HeaderMap, Method, StatusCode};
use drp_protocol::digest::Digest;
use drp_protocol::gate::dpop::{MAX_AGE_SECONDS, Proof};
use drp_protocol::gate::identity::Identity;
use drp_protocol::gate::scan::domain_of;
use drp_protocol::reason::{Reason, Refused};
use jiff::Timestamp;

use super::{DPOP, PATH, Rejection};
use crate::mcp::lock;

/// A proof may be dated ahead, and so be good for twice its age.
const REMEMBERED_FOR: Duration = Duration::from_secs(2 * MAX_AGE_SECONDS.unsigned_abs() + 2);
const MAX_REMEMBERED: usize = 500_000;

pub struct Door {
    public_url: Option<String>,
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

impl Door {
    pub fn new(public_url: Option<String>) -> Result<Self> {
        ensure!(
            public_url.as_deref().is_none_or(drp_web::is_url),
            "--public-url must be an http:// or https:// address"
        );
        Ok(Self { public_url, used: Mutex::default() })
    }

    /// Returns the request's proof, unverified. A page can have its own name lead here, so the host
    /// must be an address or a name that is known.
    pub fn admit(&self, method: &Method, headers: &HeaderMap) -> Result<Option<Proof>, Rejection> {
        let text = |name: &str| headers.get(name).and_then(|value| value.to_str().ok());
        let url = format!("http://{}{PATH}", text("host").unwrap_or_default());
        let is_known = |host: String| {
            host == "localhost"
                || host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
                || self.public_url.as_deref().and_then(domain_of) == Some(host)
        };
        if headers.contains_key("origin") || !domain_of(&url).is_some_and(is_known) {
            return Err(Rejection::new(
                StatusCode::FORBIDDEN,
                "web pages are not served, and a host's name needs --public-url",
            ));
        }
        let jwt = text(DPOP).filter(|_| headers.get_all(DPOP).iter().count() == 1);
        Ok(jwt.map(|jwt| Proof {
            jwt: jwt.to_owned(),
            method: method.to_string(),
            url: self.public_url.clone().unwrap_or(url),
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
        while let Some((_, old)) = by_age.pop_front_if(|(at, _)| at.elapsed() > REMEMBERED_FOR) {
            known.remove(&old);
        }
        let name = Digest::of(proven.key + &proven.id);
        if known.len() >= MAX_REMEMBERED {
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
