//! Showing a draft to the user, asking, signing it and writing the receipt (section 4.3).

use std::path::PathBuf;

use anyhow::{Context as _, Result};
use drp_authoring::Draft;
use drp_authoring::signing::{self, replaced_receipt};
use drp_protocol::receipt::{Receipt, Terms, seal};
use serde_json::{Value, json};

use crate::describe::review;
use crate::output::{self, Format};
use crate::prompt::{self, Source};
use crate::signer::Signer;
use crate::{describe, save};

/// The key to sign with, the files involved, and how to ask and report.
pub struct Signing {
    pub key: Signer,
    pub key_file: PathBuf,
    pub instructions_file: Option<PathBuf>,
    pub out: PathBuf,
    pub without_asking: bool,
    /// Whether the review has every rule, in place of one screen.
    pub shows_details: bool,
    pub format: Format,
}

impl Signing {
    /// Shows the terms, asks, and signs `body`, which holds them.
    pub fn sign(&self, draft: &mut Draft, terms: &Terms, body: Value) -> Result<Receipt> {
        draft.cautions.extend(replaced_receipt(&self.out)?);
        signing::check(draft, terms, &self.key_file, self.instructions_file.as_deref())?;
        let details = describe::receipt::lines(draft, terms, &self.key.public());
        let (heading, task) = (
            "The agent will run under these terms.".to_owned(),
            review::quoted(&terms.instructions),
        );
        let screen = review::screen(vec![heading], draft, terms, vec![task]);
        self.format.tell(if self.shows_details { &details } else { &screen })?;
        if !self.without_asking && self.key.asks_on_terminal() {
            prompt::review("Sign this receipt?", &details, Source::StandardInput)?;
        }

        let signature = self.key.signature("Sign this Delegation Receipt", &details, &body)?;
        let text = format!("{:#}\n", seal(body, signature));
        let receipt = Receipt::parse(&text)?;
        save::draft(&self.out, text.as_bytes(), 0o644)
            .and_then(|file| Ok(file.persist(&self.out)?))
            .with_context(|| {
                format!("cannot write {}; name another file with --out", self.out.display())
            })?;
        signing::prepare(draft).iter().for_each(output::note);
        Ok(receipt)
    }

    /// Says what was signed. In JSON that is added to `report`.
    pub fn report(&self, receipt: &Receipt, mut report: Value) -> Result<()> {
        let (id, out) = (receipt.id(), self.out.display().to_string());
        (report["delegationId"], report["file"]) = (json!(id), json!(out));
        report["timeWindow"] = json!(receipt.terms().window);
        self.format.report(report, [format!("Signed {id}, and wrote it to {out}.")])
    }
}
