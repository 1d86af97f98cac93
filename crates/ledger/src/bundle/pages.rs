//! The messages with which a bundle is fetched, a page at a time.

use drp_protocol::digest::Digest;
use serde::{Deserialize, Serialize};

use super::Contents;

/// What a bundle is about.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Subject {
    /// Every launch of this receipt.
    Receipt(Digest),
    /// This session.
    Session(String),
}

/// Asks for a page of a bundle.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Request {
    /// What it is about.
    pub subject: Subject,
    /// The names of the committed fields to disclose.
    #[serde(default)]
    pub disclose: Vec<String>,
    /// The last page's [`Page::next`].
    pub position: Option<Position>,
}

/// Where a page begins.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Position {
    /// The size of the tree that the bundle ends at.
    pub tree_size: u64,
    /// How much of it has been written.
    pub from: u64,
}

/// Some lines of a bundle.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Page {
    /// The lines.
    pub text: String,
    /// On the first page, what the whole will hold.
    pub contents: Option<Contents>,
    /// How many entries this page has.
    pub entries: u64,
    /// How many of those were made in degraded operation.
    pub degraded: u64,
    /// Where the next page begins, if there is one.
    pub next: Option<Position>,
}
