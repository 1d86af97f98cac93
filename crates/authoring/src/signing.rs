//! Checking a draft, and signing it (section 4.3).

use std::io;
use std::os::unix::ffi::OsStrExt as _;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, bail, ensure};
use drp_common::verdict::Operation::{Read, Write};
use drp_protocol::compile::Compiled;
use drp_protocol::receipt::{Receipt, Terms, TimeWindow};
use jiff::{SignedDuration, Timestamp};

use crate::directories::write_if_changed;
use crate::draft::Draft;
use crate::{files, paths};

/// A window that opens at the current second.
pub fn window_from_now(lifetime: SignedDuration) -> Result<TimeWindow> {
    let not_before = Timestamp::from_second(Timestamp::now().as_second())?;
    Ok(TimeWindow {
        not_before,
        not_after: not_before.checked_add(lifetime).context("--for is too long")?,
    })
}

/// Runs [`check`], signs `terms` with the key in `key_file`, and calls [`prepare`]. Nobody is
/// asked. Warnings for the user are left in [`Draft::cautions`].
pub fn sign(draft: &mut Draft, terms: &Terms, key_file: &Path) -> Result<Receipt> {
    let key = files::signing_key(key_file)?;
    check(draft, terms, key_file, None)?;
    let receipt = Receipt::parse(&terms.sign(&key)?.to_string())?;
    let failures = prepare(draft);
    draft.cautions.extend(failures);
    Ok(receipt)
}

/// Refuses terms that cannot be enforced, that expose the signing key, or whose instructions come
/// from a file that the agent could have chosen. Adds a caution for each grant that a boundary cancels.
pub fn check(
    draft: &mut Draft,
    terms: &Terms,
    key_file: &Path,
    instructions_file: Option<&Path>,
) -> Result<()> {
    let scope = Compiled::enforceable(terms, &[])?;
    instructions_file.map_or(Ok(()), |file| check_not_planted(file, &scope))?;
    check_key_is_safe(key_file, &scope)?;
    draft.cautions.extend(draft.cancelled_grants(&scope));
    Ok(())
}

/// Makes the directories and files that the draft grants, and returns a message for each failure.
pub fn prepare(draft: &Draft) -> Vec<String> {
    let directories = draft.directories.iter().map(|directory| (&directory.path, directory.make()));
    let files = draft.files.iter().map(|(path, content)| (path, write_if_changed(path, content)));
    let failure = |(path, made): (&PathBuf, io::Result<()>)| {
        Some(format!("cannot make {}: {}", path.display(), made.err()?))
    };
    directories.chain(files).filter_map(failure).collect()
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
        Ok(existing) => match existing.is_file().then(|| files::receipt(out)) {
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
