//! Approvals, with no daemon.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

mod attempts;
mod model;
mod policies;
mod receipts;
mod vectors;

use drp_protocol::digest::Digest;
use drp_protocol::ep::Request;
use drp_testkit::Office;

/// A change, and the words that it is refused with.
type Fault<T> = (fn(&mut T), &'static str);

fn office() -> Office {
    Office::new("2026-06-01T12:00:00Z".parse().unwrap())
}

fn request(office: &Office) -> Request {
    office.request(Digest::of("receipt"), "s")
}
