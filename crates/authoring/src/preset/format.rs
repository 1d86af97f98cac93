//! The keys of a preset file. `docs/presets.md` explains each.

use std::collections::BTreeMap;

use serde::Deserialize;

/// A preset's file, or one of its `with` tables.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Preset {
    #[serde(skip)]
    pub(super) name: String,
    #[serde(skip)]
    pub(super) is_built_in: bool,

    pub(super) version: Option<u32>,
    pub(super) git: bool,
    pub(super) fixed_git_config: bool,
    pub(super) safe_git_edits: bool,
    pub(super) git_without_secrets: bool,
    pub(super) temporary_directory: bool,
    pub(super) list_ancestors: bool,
    pub(super) filter_env: bool,
    pub(super) private_caches: bool,

    pub(super) read: Vec<String>,
    pub(super) list: Vec<String>,
    pub(super) settings: Vec<String>,
    /// For some of `settings`, the variable that leads its tool to another file.
    pub(super) settings_variables: BTreeMap<String, String>,
    pub(super) write: Vec<String>,
    pub(super) workspace: Vec<String>,
    pub(super) caches: Vec<String>,
    pub(super) locks: Vec<String>,
    /// By the variable that names the cache.
    pub(super) private: BTreeMap<String, PrivateCache>,
    pub(super) create: Vec<String>,
    pub(super) run: Vec<String>,
    pub(super) toolchains: Vec<String>,
    pub(super) exec: Vec<String>,
    pub(super) connect: Vec<String>,
    pub(super) listen: Vec<String>,
    pub(super) allow: Vec<String>,
    pub(super) deny: Vec<String>,
    pub(super) fixed: Vec<String>,
    pub(super) secret_files: Vec<String>,

    pub(super) env: Vec<String>,
    pub(super) endpoints: Vec<String>,
    /// For each variable, the hosts that it is for.
    pub(super) secrets: BTreeMap<String, Vec<String>>,
    pub(super) set: BTreeMap<String, String>,
    pub(super) files: BTreeMap<String, String>,

    pub(super) profile: Option<ProfileTable>,
    /// By the program that must be installed.
    pub(super) with: BTreeMap<String, Preset>,
}

/// A cache for sessions alone, and what it takes from the user's own when it is made.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct PrivateCache {
    pub name: String,
    pub from: String,
    pub link: Vec<String>,
    pub copy: Vec<String>,
}

/// What makes a preset the profile of an agent.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct ProfileTable {
    pub title: Option<String>,
    pub arguments: Vec<String>,
    pub task: Vec<String>,
    pub instructions: Vec<String>,
    pub first_state: BTreeMap<String, String>,
}
