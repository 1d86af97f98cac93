//! Approvals, with no daemon.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

mod attempts;
mod model;
mod policies;
mod receipts;
mod vectors;

use drp_protocol::digest::Digest;
use drp_protocol::ep::Request;
use drp_testkit::TestApprovers;

/// A change, and the words that it is refused with.
type Fault<T> = (fn(&mut T), &'static str);

fn test_approvers() -> TestApprovers {
    TestApprovers::new("2026-06-01T12:00:00Z".parse().unwrap())
}

fn request(approvers: &TestApprovers) -> Request {
    approvers.request(Digest::of("receipt"), "s")
}
