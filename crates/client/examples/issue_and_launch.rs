//! Issues a receipt and runs a command under it: `issue_and_launch KEY COMMAND...`
//!
//! For ten minutes, the command may change the working directory and start its own program. `KEY`
//! is a private key that this host trusts for the user.

#[cfg(target_os = "linux")]
fn main() -> anyhow::Result<std::process::ExitCode> {
    use std::path::Path;

    use anyhow::{Context as _, bail};
    use drp_authoring::{Draft, Grants, SignedDuration, files, signing};
    use drp_client::Daemon;
    use drp_client::launch::{self, Launch};
    use drp_client::protocol::enforcer::EnforcerKind;

    let arguments = Vec::from_iter(std::env::args_os().skip(1));
    let [key, command @ ..] = &arguments[..] else { bail!(USAGE) };
    let (key, name) = (Path::new(key), command.first().context(USAGE)?);

    let daemon = std::env::var_os("DRP_SOCKET").map_or_else(Daemon::default, Daemon::at);
    let enforcer = Vec::from_iter(daemon.is_users().then_some(EnforcerKind::Landlock));
    let grants =
        Grants { write: vec![".".into()], exec: vec![name.clone()], enforcer, ..Grants::default() };
    let mut draft = Draft::new(&grants, key, Path::new(files::DEFAULT_RECEIPT))?;
    let window = signing::window_from_now(SignedDuration::from_mins(10))?;
    let terms = draft.terms("Run the command.\n".into(), window);
    let receipt = signing::sign(&mut draft, &terms, key)?;
    draft.cautions.iter().for_each(|caution| eprintln!("note: {caution}"));
    eprintln!("issued {}", receipt.id());

    let launch = Launch {
        request: &launch::request(receipt.to_json().to_string(), command),
        program: &launch::locate(name).context("command not found")?,
        command,
        is_nested: false,
    };
    let finished = launch.run(&daemon, |warning: &str| eprintln!("{warning}"))?;
    if let Some(session) = &finished.session
        && let Some(ending) = daemon.await_session(session)?.ending
    {
        eprintln!("session {session} ended, denials: {}", ending.denials);
    }
    Ok(finished.end.propagate())
}

#[cfg(not(target_os = "linux"))]
fn main() {
    eprintln!("{USAGE}; sessions run only on Linux");
}

const USAGE: &str = "usage: issue_and_launch KEY COMMAND...";
