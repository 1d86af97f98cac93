//! The daemon's observations, put in the terms in which a scope would grant them.

use std::collections::BTreeMap;

use drp_common::relay::DNS_PORT;
use drp_common::verdict::Operation::{Connect, Listen};
use drp_protocol::api::{Observation, Rehearsed};
use drp_protocol::attempt::Attempt;
use drp_protocol::reason::Reason;
use drp_protocol::scope::{Action, Entry, Resource, Verb};

/// What a rehearsal did or tried.
#[derive(Default)]
pub struct Seen {
    /// Each action that a receipt could grant, and how often. In the order of their text.
    pub actions: Vec<(Action, u64)>,
    /// Those that were blocked, since they would have had an effect outside the overlay.
    pub held_back: Vec<String>,
    /// What a boundary denied, or no receipt grants.
    pub refused: Vec<String>,
}

impl Seen {
    /// Sorts the daemon's observations. `let_through` are the peers that the rehearsal could really
    /// reach.
    pub fn of(rehearsed: &Rehearsed, let_through: &[Entry]) -> Self {
        let (mut seen, mut counts) = (Self::default(), BTreeMap::<String, u64>::new());
        for Observation { action, reason, count } in &rehearsed.observations {
            let action = match Attempt::from(action.as_str()) {
                // The proxy of an agent's tools asks the daemon.
                Attempt::Action(_)
                    if action.starts_with("unix://")
                        && reason.is_none()
                        && !let_through.iter().any(|entry| entry.to_string() == *action) =>
                {
                    continue;
                }
                Attempt::Action(_) => with_aliases(action, &rehearsed.pids),
                Attempt::Resolve(_) if reason.is_none() => continue,
                Attempt::ResolveTo { address, .. } => {
                    seen.refused.push(address.entry().to_string());
                    continue;
                }
                _ if matches!(reason, Some(Reason::SessionStopped | Reason::ReceiptExpired)) => {
                    continue;
                }
                _ => {
                    seen.refused.push(action.clone());
                    continue;
                }
            };
            match reason {
                None => {}
                Some(Reason::ActionNotInScope | Reason::ExecutionHashMismatch) => {
                    seen.held_back.push(action.clone())
                }
                // The program copies instead.
                Some(Reason::MoveWouldWidenRights) => continue,
                Some(_) => {
                    seen.refused.push(action);
                    continue;
                }
            }
            *counts.entry(action).or_default() += count;
        }
        seen.actions = counts
            .into_iter()
            .filter_map(|(action, count)| Some((action.parse().ok()?, count)))
            .collect();
        seen.leave_out_own_peers(let_through);
        for list in [&mut seen.held_back, &mut seen.refused] {
            list.sort();
            list.dedup();
        }
        seen
    }

    /// A session needs no grant to reach its own listeners, and DNS goes through the relay.
    fn leave_out_own_peers(&mut self, let_through: &[Entry]) {
        let peer_of =
            |action: &Action, operation| match (&action.entry().resource, &action.entry().verb) {
                (Resource::Network(peer), &Verb::Kernel(done)) if done == operation => {
                    peer.as_address()
                }
                _ => None,
            };
        let own = Vec::from_iter(
            self.actions.iter().filter_map(|(action, _)| Some(peer_of(action, Listen)?.port())),
        );
        let held_back = &mut self.held_back;
        self.actions.retain(|(action, _)| {
            let text = action.entry().to_string();
            let is_others =
                held_back.contains(&text) || let_through.iter().any(|entry| entry.grants(action));
            let is_needless = peer_of(action, Connect).is_some_and(|peer| {
                peer.port() == DNS_PORT
                    || (peer.ip().is_loopback() && (own.contains(&peer.port()) || !is_others))
            });
            held_back.retain(|held| !is_needless || *held != text);
            !is_needless
        });
    }
}

/// Spells the session's own processes and terminals as a scope does.
fn with_aliases(action: &str, pids: &[u32]) -> String {
    let numbered = |prefix: &str| {
        let rest = action.strip_prefix(prefix)?;
        let (number, rest) = rest.split_at(rest.find(['/', ':'])?);
        Some((number.parse::<u32>().ok()?, rest))
    };
    match (numbered("file:///proc/"), numbered("file:///dev/pts/")) {
        (Some((pid, rest)), _) if pids.binary_search(&pid).is_ok() => {
            format!("file:///proc/self{rest}")
        }
        (_, Some((_, rest))) => format!("file:///dev/tty{rest}"),
        _ => action.to_owned(),
    }
}
