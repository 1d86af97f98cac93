//! A model's state.

use drp_protocol::model::State;

use super::quote::row;

pub fn describe(state: &State) -> Vec<String> {
    vec![
        row("id", &state.model_id),
        row("version", &state.model_version),
        row("system prompt", state.system_prompt_hash),
        row("configuration", state.runtime_config_hash),
        row("weights", state.weights_hash.map_or("none on this host".to_owned(), String::from)),
    ]
}
