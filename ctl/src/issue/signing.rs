//! From a draft to the user's review, and to a signed receipt on the disk (section 4.3).

use std::os::unix::ffi::OsStrExt as _;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, bail, ensure};
use drp_common::verdict::Operation::{Read, Write};
use drp_protocol::compile::Compiled;
use drp_protocol::receipt::{Receipt, Terms, TimeWindow, seal};
use jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};

use super::draft::Draft;
use super::{paths, review};
use crate::input;
use crate::output::{self, Format};
use crate::save;
use crate::signer::Signer;

/// Who signs, and how they are spoken to.
pub struct Signing {
    pub key: Signer,
    pub key_file: PathBuf,
    pub instructions_file: Option<PathBuf>,
    pub out: PathBuf,
    pub without_asking: bool,
    pub format: Format,
}

pub fn window_from_now(lifetime: SignedDuration) -> Result<TimeWindow> {
    let not_before = Timestamp::from_second(Timestamp::now().as_second())?;
    Ok(TimeWindow {
        not_before,
        not_after: not_before.checked_add(lifetime).context("--for is too long")?,
    })
}

impl Signing {
    /// Shows the terms, asks, and signs `body`, which holds them.
    pub fn sign(&self, draft: &mut Draft, terms: &Terms, body: Value) -> Result<Receipt> {
        draft.cautions.extend(replaced_receipt(&self.out)?);
        // What could not be launched is not worth signing.
        let scope = Compiled::enforceable(terms, &[])?;
        self.instructions_file.as_ref().map_or(Ok(()), |file| check_not_planted(file, &scope))?;
        check_key_is_safe(&self.key_file, &scope)?;
        draft.cautions.extend(draft.cancelled_grants(&scope));
        let review = review::lines(draft, terms, &self.key.public());
        self.format.tell(&review)?;
        if !self.without_asking {
            self.key.confirm("Sign this receipt?")?;
        }

        let signature = self.key.signature("Sign this Delegation Receipt", &review, &body)?;
        let text = format!("{:#}\n", seal(body, signature));
        let receipt = Receipt::parse(&text)?;
        save::draft(&self.out, text.as_bytes(), 0o644)
            .and_then(|file| Ok(file.persist(&self.out)?))
            .with_context(|| {
                format!("cannot write {}; name another file with --out", self.out.display())
            })?;
        for cache in &draft.caches {
            if let Err(error) = std::fs::create_dir_all(cache) {
                output::note(format_args!("cannot make the cache {}: {error}", cache.display()));
            }
        }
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

/// The agent gets its instructions, so it must not be able to choose the file. It could do that by
/// leaving a symbolic link where the user expects the task.
fn check_not_planted(instructions: &Path, scope: &Compiled) -> Result<()> {
    let named = paths::absolute(instructions)?;
    let actual = paths::resolve(&named);
    let verdict = |path: &Path| scope.verdict(path.as_os_str().as_bytes()).unwrap_or_default();
    let is_plantable =
        |link: &Path| link.is_symlink() && verdict(&paths::unfollowed(link)).permits(Write);
    ensure!(
        verdict(&actual).permits(Read)
            || !(verdict(&actual).denies(Read) || named.ancestors().any(is_plantable)),
        "the instructions are in {}, which the agent may not read but would be handed; copy the task to a file of its own",
        actual.display()
    );
    Ok(())
}

fn check_key_is_safe(key: &Path, scope: &Compiled) -> Result<()> {
    let key = paths::resolve(&paths::absolute(key)?);
    let verdict = scope.verdict(key.as_os_str().as_bytes()).unwrap_or_default();
    ensure!(
        verdict.denies(Read) && verdict.denies(Write),
        "with {} the agent could sign its own receipts; leave out the --lift that uncovers it",
        key.display()
    );
    Ok(())
}

/// A caution if `out` holds a receipt that is still in its window. Any other file is not replaced.
pub fn replaced_receipt(out: &Path) -> Result<Option<String>> {
    match out.metadata() {
        Ok(existing) if existing.is_file() && existing.len() == 0 => Ok(None),
        Ok(existing) => match existing.is_file().then(|| input::receipt(out)) {
            Some(Ok(earlier)) => {
                let (id, end) = (earlier.id(), earlier.terms().window.not_after);
                let caution = format!(
                    "This replaces the file of {id}, which holds until {end} unless it is revoked."
                );
                Ok((end > Timestamp::now()).then_some(caution))
            }
            _ => {
                bail!("{} exists and is not a receipt; name another file with --out", out.display())
            }
        },
        Err(_) => Ok(None),
    }
}
