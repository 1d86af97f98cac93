//! The result of one check.

use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Grade {
    Ok,
    /// Sessions run, with something missing.
    Note,
    Fail,
}

#[derive(Debug, Serialize)]
pub struct Finding {
    pub check: &'static str,
    pub status: Grade,
    pub found: String,
    pub fix: Option<String>,
}

impl Finding {
    pub fn ok(check: &'static str, found: impl ToString) -> Self {
        Self { check, status: Grade::Ok, found: found.to_string(), fix: None }
    }

    pub fn note(check: &'static str, found: impl ToString, fix: impl ToString) -> Self {
        Self { status: Grade::Note, ..Self::fail(check, found, fix) }
    }

    pub fn fail(check: &'static str, found: impl ToString, fix: impl ToString) -> Self {
        Self { check, status: Grade::Fail, found: found.to_string(), fix: Some(fix.to_string()) }
    }
}
