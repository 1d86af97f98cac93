//! `drpctl delegate`: a narrower receipt under a parent (section 10.1).

use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, ensure};
use drp_common::verdict::Operation::Run;
use drp_protocol::api::DelegateRequest;
use drp_protocol::delegation::{self, Comparison};
use drp_protocol::log::Anchor;
use drp_protocol::receipt::{Limits, Terms};
use drp_protocol::scope::{ENFORCER_BOUNDARIES, Entry, Resource, Rules};
use drp_protocol::verify;
use jiff::{SignedDuration, Timestamp};
use serde_json::json;

use super::draft::Draft;
use super::{Common, approvals, paths};
use crate::client::Daemon;
use crate::{input, output};

#[derive(clap::Args)]
pub struct Arguments {
    /// The receipt to delegate under
    #[arg(long, alias = "receipt", env = "DRP_RECEIPT", default_value = input::DEFAULT_RECEIPT, value_name = "FILE")]
    parent: PathBuf,
    #[command(flatten)]
    common: Common,
    /// How long the receipt holds [default: as long as the parent]
    #[arg(long = "for", value_name = "DURATION", value_parser = input::duration)]
    lifetime: Option<SignedDuration>,
    /// Where to write it
    #[arg(long, default_value = "drp-child.json", value_name = "FILE")]
    out: PathBuf,
}

pub fn run(
    daemon: &Daemon,
    Arguments { parent: file, common, lifetime, out }: &Arguments,
    socket: &Path,
) -> Result<()> {
    let (parent, signing) = (input::receipt(file)?, common.signing(out)?);
    ensure!(
        paths::absolute(file)? != paths::absolute(out)?,
        "that would replace the parent; name another file with --out"
    );
    verify::check_window(&parent, Timestamp::now())?;
    let above = parent.terms();
    let rules = Rules::parse(&above.scope, &above.boundaries)?;
    let mut draft = Draft::granting(&common.grants, socket)?;
    draft.lift_all(&common.grants).context("a parent's boundaries cannot be lifted")?;
    approvals::gate(&mut draft, above.scope.approvals.clone())?;
    fit(&mut draft, &rules);

    let terms_of = |draft: &Draft| -> Result<Terms> {
        let mut terms = common.terms(draft, lifetime.unwrap_or_default())?;
        terms.window.not_before = terms.window.not_before.max(above.window.not_before);
        if lifetime.is_none() {
            terms.window.not_after = above.window.not_after;
        }
        let Limits { memory_bytes, processes } = terms.limits;
        terms.limits = Limits {
            memory_bytes: memory_bytes.or(above.limits.memory_bytes),
            processes: processes.or(above.limits.processes),
        };
        Ok(Terms {
            tee: above.tee.clone(),
            model: above.model.clone(),
            tools: above.tools.clone(),
            ..terms
        })
    };
    // Hiding the key narrows any scope, which must not pass for a choice to grant less.
    delegation::body(&parent, &terms_of(&draft)?, &signing.key.public())?;
    draft.protections.hide_key(&signing.key_file)?;
    let terms = terms_of(&draft)?;
    let body = delegation::body(&parent, &terms, &signing.key.public())?;
    let child = signing.sign(&mut draft, &terms, body)?;

    let request = DelegateRequest { receipt: child.to_json().to_string() };
    let anchored = daemon.post::<Anchor>("/v1/delegations", request).inspect_err(|error| {
        output::note(format_args!(
            "it is not anchored, so until it is launched, revoking its parent revokes it too: {error:#}"
        ));
    });
    signing.report(&child, json!({"parentReceiptId": parent.id(), "depth": parent.lineage().count(), "anchored": anchored.is_ok()}))
}

/// Carries the parent's boundaries forward, and leaves out the defaults that the parent lacks.
fn fit(draft: &mut Draft, parent: &Rules) {
    let known = parent.grants.iter().map(|entry| &entry.resource);
    // A parent that has a program by its place cannot hand it on by its content.
    for entry in &mut draft.grants {
        if let Resource::Program(digest) = &entry.resource
            && known.clone().all(|resource| *resource != entry.resource)
            && let Some(path) = draft.program_paths.get(digest)
        {
            *entry = Entry::new(Resource::File(paths::literal(path)), Run);
        }
    }

    let grants_of = |grants: &[Entry]| Rules { grants: grants.to_vec(), boundaries: Vec::new() };
    let granted = grants_of(&parent.grants);
    let is_within = |entries: &[Entry]| {
        entries.iter().all(|entry| parent.grants.contains(entry))
            || delegation::compare(&granted, &grants_of(entries))
                .is_ok_and(|found| !matches!(found, Comparison::Wider(_)))
    };
    for implied in [&mut draft.system, &mut draft.from_presets, &mut draft.for_saving] {
        if !is_within(implied) {
            implied.retain(|entry| is_within(std::slice::from_ref(entry)));
        }
    }
    draft.inherited =
        parent.boundaries[..parent.boundaries.len() - ENFORCER_BOUNDARIES.len()].to_vec();
}
