//! Sessions, their users and their requests.

use drp_protocol::api::{Ended, Request, RequestState};
use nix::unistd::User;

pub fn describe_end(ended: &Ended) -> String {
    match ended.ending {
        Some(_) => format!("Session {} has ended.", ended.session_id),
        None => format!(
            "Session {} is killed and can do nothing more, but a process is still waiting in the kernel.",
            ended.session_id
        ),
    }
}

pub fn outcome(Request { request_id, action, state, .. }: &Request) -> String {
    match state {
        RequestState::Approved => format!("Approved, for one use: {action}"),
        RequestState::Declined => format!("Declined: {action}"),
        RequestState::Waiting | RequestState::Anchored => {
            format!("Request {request_id} is waiting: {action}")
        }
    }
}

/// A user's name, or else the number.
pub fn user_name(uid: u32) -> String {
    User::from_uid(uid.into()).ok().flatten().map_or_else(|| uid.to_string(), |user| user.name)
}
