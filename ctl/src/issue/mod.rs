//! `drpctl issue`: from flags to terms, to the user's review, to a signed receipt (section 4.3).

mod credentials;
mod defaults;
mod deny;
mod draft;
mod flags;
mod limits;
pub mod paths;
mod pins;
pub mod preset;
pub mod programs;
mod protections;
mod repository;
mod review;

use std::os::unix::ffi::OsStrExt as _;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, bail, ensure};
use drp_common::verdict::Operation::{Read, Write};
use drp_protocol::compile::Compiled;
use drp_protocol::receipt::{Receipt, Terms, TimeWindow};
use jiff::{SignedDuration, Timestamp};
use serde_json::json;

use self::draft::Draft;
use self::flags::Grants;
use crate::input::{self, KeyFlag};
use crate::output::{self, Format};
use crate::save;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    key: KeyFlag,
    #[command(flatten)]
    grants: Grants,
    #[command(flatten)]
    limits: limits::LimitFlags,
    /// The agent's task. Its exact text is signed
    #[arg(long, value_name = "FILE")]
    instructions: PathBuf,
    /// How long the receipt holds, such as 30m, 2h or 7d
    #[arg(long = "for", value_name = "DURATION", value_parser = input::duration)]
    lifetime: SignedDuration,
    /// Sign without asking
    #[arg(long, short)]
    yes: bool,
    /// Where to write the receipt
    #[arg(long, default_value = input::DEFAULT_RECEIPT, value_name = "FILE")]
    out: PathBuf,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    pins: pins::PinFlags,
}

pub fn run(arguments: &Arguments, socket: &Path) -> Result<()> {
    let key = arguments.key.load()?;
    let instructions = input::instructions(&arguments.instructions)?;
    let mut draft = Draft::new(&arguments.grants, &arguments.key.path()?, &arguments.out, socket)?;
    draft.cautions.extend(replaced_receipt(&arguments.out)?);

    let (tee, model) = arguments.pins.terms(&key.public(), &mut draft.cautions)?;
    let not_before = Timestamp::from_second(Timestamp::now().as_second())?;
    let not_after = not_before.checked_add(arguments.lifetime).context("--for is too long")?;
    let window = TimeWindow { not_before, not_after };
    let terms = Terms {
        scope: draft.scope(),
        boundaries: draft.boundaries(),
        window,
        instructions,
        limits: arguments.limits.limits(),
        temporary_directory: draft.temporary_directory.clone(),
        tee,
        model,
    };
    // What could not be launched is not worth signing.
    let scope = Compiled::enforceable(&terms, &[])?;
    check_not_planted(&arguments.instructions, &scope)?;
    check_key_is_safe(&arguments.key.path()?, &scope)?;
    draft.cautions.extend(draft.cancelled_grants(&scope));

    for line in review::lines(&draft, &terms, &key.public()) {
        if arguments.format.json { output::aside(line) } else { output::line(line)? }
    }
    if !arguments.yes {
        input::confirm("Sign this receipt?")?;
    }

    let text = format!("{:#}\n", terms.sign(&key)?);
    let id = Receipt::parse(&text)?.id();
    save::draft(&arguments.out, text.as_bytes(), 0o644)
        .and_then(|file| Ok(file.persist(&arguments.out)?))
        .with_context(|| {
            format!("cannot write {}; name another file with --out", arguments.out.display())
        })?;
    for cache in &draft.caches {
        if let Err(error) = std::fs::create_dir_all(cache) {
            output::note(format_args!("cannot make the cache {}: {error}", cache.display()));
        }
    }
    let out = arguments.out.display().to_string();
    arguments.format.report(
        json!({"delegationId": id, "file": out, "timeWindow": window}),
        [format!("Signed {id}, and wrote it to {out}.")],
    )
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
fn replaced_receipt(out: &Path) -> Result<Option<String>> {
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
