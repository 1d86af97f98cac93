//! The Landlock domains: the session's, inside the supervisor's.
//!
//! Each right that the kernel knows is handled, so a newer kernel gives a tighter floor. ABI 2 is
//! enough, since the supervisor decides everything by itself.

use anyhow::{Context as _, Result, ensure};
use landlock::{
    ABI, Access as _, AccessFs, AccessNet, PathBeneath, PathFd, Ruleset, RulesetAttr as _,
    RulesetCreated, RulesetCreatedAttr as _, RulesetStatus, Scope, path_beneath_rules,
};

const NEWEST: ABI = ABI::V10;

/// Starts a domain that restricts nothing of use, but whose processes cannot trace those outside it or
/// read their memory. From ABI 6 they cannot signal them either. It applies to the calling thread.
pub fn isolate() -> Result<()> {
    // A domain must handle some right, and then refuses moves between directories unless it has `Refer`.
    let ruleset = Ruleset::default()
        .handle_access(AccessFs::MakeBlock | AccessFs::Refer)?
        .scope(Scope::from_all(NEWEST))?
        .create()?;
    enforce(ruleset.add_rule(PathBeneath::new(PathFd::new("/")?, AccessFs::Refer))?)
}

/// The session's floor: it may do nothing to files or TCP by itself, except start programs.
///
/// For that the kernel needs the right to read too. It is given everywhere, since a domain cannot be
/// widened later, as for a permit, and since [the tracer](crate::supervisor) checks each new program.
pub fn confine() -> Result<()> {
    let start = AccessFs::Execute | AccessFs::ReadFile;
    // `TIOCGPTPEER` opens the other end of a terminal that the session holds, with no path to decide.
    let terminals = AccessFs::ReadFile | AccessFs::WriteFile | AccessFs::IoctlDev;
    let ruleset = Ruleset::default()
        .handle_access(AccessFs::from_all(NEWEST))?
        .handle_access(AccessNet::from_all(NEWEST))?
        .scope(Scope::from_all(NEWEST))?
        .create()?
        .add_rules(path_beneath_rules(["/"], start))?
        .add_rules(path_beneath_rules(["/dev/pts"], terminals))?;
    enforce(ruleset)
}

/// Lets the calling thread bind Unix sockets only below one directory.
pub fn bind_only_in(directory: impl std::os::fd::AsFd) -> Result<()> {
    let ruleset = Ruleset::default().handle_access(AccessFs::MakeSock)?.create()?;
    enforce(ruleset.add_rule(PathBeneath::new(directory, AccessFs::MakeSock))?)
}

fn enforce(ruleset: RulesetCreated) -> Result<()> {
    let status = ruleset.restrict_self().context("cannot apply Landlock")?;
    ensure!(status.ruleset != RulesetStatus::NotEnforced, "this kernel does not enforce Landlock");
    Ok(())
}
