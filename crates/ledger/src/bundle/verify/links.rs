//! The chain from a vendor's root to the decisions, and what each link of it rests on.

use std::collections::BTreeSet;

use super::findings::{Audit, Link};

/// A bundle with no session has no quote, and so no links.
pub fn of(audit: &Audit) -> Vec<Link> {
    let all = || audit.sessions.iter().map(|session| &session.attested);
    // The weakest session speaks for the bundle.
    let weakest =
        all().min_by_key(|of| (of.quote.is_hardware(), of.is_pinned, of.quote.revocation_checked));
    let Some(weakest) = weakest else { return Vec::new() };
    let (quote, is_hardware, is_pinned) =
        (&weakest.quote, weakest.quote.is_hardware(), weakest.is_pinned);
    let link = |link: &'static str, hardware_backed: bool, detail: &str| Link {
        link,
        hardware_backed,
        detail: detail.to_owned(),
    };
    let unchecked =
        if is_hardware && !quote.revocation_checked { "; no CRL was given" } else { "" };
    let states = BTreeSet::from_iter(
        all().filter(|of| of.quote.is_hardware()).map(|of| of.quote.firmware()),
    );
    let firmware = String::from_iter(states.iter().map(|state| format!("; TCB {state}")));
    let software = match (is_hardware, is_pinned) {
        (_, true) => {
            "the guest booted what was pinned; that this covers drpd is for the pin's maker to know"
        }
        (true, false) => {
            "no pinned launch measurement covers drpd, so its measurement is its own word"
        }
        (false, false) => "drpd's measurement is its own word",
    };
    let mut links = vec![
        link(
            "quote",
            is_hardware,
            &format!(
                "{}, signed by {}{firmware}{unchecked}",
                quote.platform,
                quote.chain.join(" > ")
            ),
        ),
        link(
            "keys",
            is_hardware,
            "each launch's quote binds the daemon's key, the session's key and the receipt",
        ),
        link("software", is_pinned, software),
    ];
    if let Some((model, last)) = all().rev().find_map(|of| Some((of.model.as_ref()?, of))) {
        let (id, version) = (&model.model_id, &model.model_version);
        let reauthorized = if last.reauthorized { " as reauthorized" } else { "" };
        let (is_measured, how) = match (all().all(|of| of.model.is_some()), model.weights_hash) {
            (false, _) => (false, "but some sessions began before that"),
            (true, Some(_)) => (true, "and drpd hashed its weights at each launch"),
            (true, None) => (false, "and is hosted, so its id and version are the operator's word"),
        };
        let detail = format!("{id:?} version {version:?}{reauthorized} was committed to, {how}");
        links.push(link("model", is_pinned && is_measured, &detail));
    }
    links.push(link("decisions", is_pinned, "each is signed by its session's key"));
    links
}
