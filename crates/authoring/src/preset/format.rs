//! The keys of a preset file.

use std::collections::BTreeMap;

use serde::Deserialize;

/// A preset's file, or one of its `with` tables.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Preset {
    pub(super) version: Option<u32>,
    pub(super) git: bool,
    pub(super) fixed_git_config: bool,
    pub(super) temporary_directory: bool,
    pub(super) read: Vec<String>,
    pub(super) list: Vec<String>,
    pub(super) settings: Vec<String>,
    pub(super) write: Vec<String>,
    pub(super) caches: Vec<String>,
    pub(super) locks: Vec<String>,
    pub(super) create: Vec<String>,
    pub(super) run: Vec<String>,
    pub(super) toolchains: Vec<String>,
    pub(super) exec: Vec<String>,
    pub(super) connect: Vec<String>,
    pub(super) listen: Vec<String>,
    pub(super) allow: Vec<String>,
    pub(super) deny: Vec<String>,
    /// By the program that must be installed.
    pub(super) with: BTreeMap<String, Preset>,
}
