//! The host and model that a receipt is pinned to.

use drp_protocol::model::Requirement;
use drp_protocol::receipt::Terms;

use super::model;
use super::quote::row;

/// The lines for the review, if anything is pinned.
pub fn review(terms: &Terms) -> Vec<String> {
    let mut lines = Vec::new();
    if let Some(pinned) = &terms.tee {
        lines.extend([String::new(), "It runs only on a host with:".to_owned()]);
        let named = [
            ("platform", pinned.platform.clone()),
            ("drpd", pinned.verifier_hash.clone()),
            ("daemon key", pinned.daemon_key.map(String::from)),
            ("mrenclave", Some(pinned.expected_mrenclave.clone())),
        ];
        lines.extend(named.into_iter().filter_map(|(name, value)| Some(row(name, value?))));
        lines.extend(pinned.launch_measurement.iter().map(|(name, value)| row(name, value)));
    }
    if let Some(Requirement { operator_key, expected }) = &terms.model {
        let which = if expected.is_some() { "this model:" } else { "a model of their choice." };
        let operator = operator_key.thumbprint();
        lines.extend([
            String::new(),
            format!("It runs only once the key {operator} has committed to {which}"),
        ]);
        lines.extend(expected.iter().flat_map(model::describe));
    }
    lines
}
