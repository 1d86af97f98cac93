//! The user's review of a draft, in the terminal (section 8, stage 3).

use std::io::{self, Write as _};

use anyhow::{Context as _, Result, bail, ensure};
use drp_authoring::Draft;
use drp_protocol::scope::{Entry, Resource};
use nix::sys::termios::{FlushArg, tcflush};

use super::findings::Suggestion;
use crate::describe::receipt::by_resource;
use crate::output::{self, Format, counted};

const HELP: &str = "add ENTRY | remove NUMBER or ENTRY | deny NUMBER or BOUNDARY | sign | quit";

/// The draft's rules, each resource once, and all the programs as the last.
fn rules(draft: &Draft) -> Vec<(String, Vec<&Resource>)> {
    let (programs, others): (Vec<_>, Vec<_>) = by_resource(&draft.grants)
        .into_iter()
        .partition(|(_, resource)| matches!(resource, Resource::Program(_)));
    let mut rules = Vec::from_iter(others.into_iter().map(|(verbs, resource)| {
        (format!("{verbs} {}", resource.to_string().replacen("file://", "", 1)), vec![resource])
    }));
    let name = |resource: &Resource| match resource {
        Resource::Program(digest) => draft
            .program_paths
            .get(digest)
            .and_then(|path| path.file_name())
            .map_or(output::short(*digest), |name| name.display().to_string()),
        _ => String::new(),
    };
    let mut names = Vec::from_iter(programs.iter().map(|(_, resource)| name(resource)));
    names.sort();
    if !names.is_empty() {
        rules.push((
            format!("start, as they are now: {}", names.join(" ")),
            programs.into_iter().map(|(_, resource)| resource).collect(),
        ));
    }
    rules
}

pub fn lines(draft: &Draft) -> Vec<String> {
    let numbered =
        rules(draft).into_iter().zip(1..).map(|((text, _), number)| format!("{number:>4}  {text}"));
    let system = format!(
        "      and {} for the system's files that it used",
        counted(draft.system.len() as u64, "default")
    );
    numbered.chain((!draft.system.is_empty()).then_some(system)).collect()
}

pub fn suggested(suggestions: &[Suggestion]) -> Vec<String> {
    suggestions
        .iter()
        .zip(1..)
        .map(|(Suggestion { boundary, reason }, number)| {
            format!("{number:>4}  {boundary} ({reason})")
        })
        .collect()
}

pub fn add(draft: &mut Draft, entry: &str) -> Result<()> {
    draft.grants.push(entry.parse()?);
    Ok(())
}

/// Takes a rule by its number, an entry as written, or a program by its name or path.
pub fn remove(draft: &mut Draft, what: &str) -> Result<()> {
    let numbered = what
        .parse::<usize>()
        .ok()
        .and_then(|number| rules(draft).into_iter().nth(number.checked_sub(1)?));
    let numbered =
        Vec::from_iter(numbered.into_iter().flat_map(|(_, resources)| resources).cloned());
    let programs = draft.program_paths.clone();
    let is_meant = |entry: &mut Entry| {
        numbered.contains(&entry.resource)
            || entry.to_string() == what
            || matches!(&entry.resource, Resource::Program(digest) if !what.is_empty() && programs.get(digest).is_some_and(|path| path.ends_with(what)))
    };
    let removed: usize = [&mut draft.grants, &mut draft.system]
        .into_iter()
        .map(|list| list.extract_if(.., is_meant).count())
        .sum();
    ensure!(
        removed > 0,
        "the draft has no `{what}`; give a rule's number, an entry as written, or a program's name"
    );
    Ok(())
}

fn deny(draft: &mut Draft, suggestions: &[Suggestion], what: &str) -> Result<()> {
    let boundary = match what.parse::<usize>() {
        Ok(number) => {
            &suggestions
                .get(number.wrapping_sub(1))
                .context("no suggestion has that number")?
                .boundary
        }
        Err(_) => what,
    };
    draft.add_boundaries(&[boundary.into()])
}

/// Returns when the user wants to sign, and fails if they do not.
pub fn edit(draft: &mut Draft, suggestions: &[Suggestion], format: Format) -> Result<()> {
    // The agent can make a terminal answer with input, which must not be taken for the user's.
    let _ = tcflush(io::stdin(), FlushArg::TCIFLUSH);
    output::aside(HELP);
    loop {
        write!(io::stderr(), "> ")?;
        let mut line = String::new();
        ensure!(
            io::stdin().read_line(&mut line)? > 0,
            "no answer, so nothing was signed; in a script, pass --guided"
        );
        let (word, rest) = line.trim().split_once(' ').unwrap_or((line.trim(), ""));
        let changed = match word {
            "sign" => return Ok(()),
            "quit" => bail!("nothing was signed"),
            "add" => add(draft, rest.trim()),
            "remove" => remove(draft, rest.trim()),
            "deny" => deny(draft, suggestions, rest.trim()),
            _ => Err(anyhow::anyhow!(HELP)),
        };
        match changed {
            Ok(()) => format.tell(
                lines(draft)
                    .into_iter()
                    .chain(draft.boundaries.iter().map(|boundary| format!("      {boundary}"))),
            )?,
            Err(error) => output::note(format_args!("{error:#}")),
        }
    }
}
