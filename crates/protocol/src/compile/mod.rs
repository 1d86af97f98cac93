//! Compiling [`Rules`] into the table that the kernel runs, and deciding actions by that table.
//!
//! The patterns go into a trie whose equal tails are merged ([`patterns`]). The subset construction
//! makes that deterministic ([`dfa`]). Then the directories that may be renamed into one another
//! are worked out ([`moves`]), and the rows are laid into one array ([`pack`]).

mod ancestry;
mod dfa;
mod moves;
mod pack;
mod patterns;

use std::collections::BTreeMap;
use std::sync::OnceLock;

use drp_common::PATH_MAX;
use drp_common::automaton::{Feature, START, Table};
use drp_common::verdict::{Operation, Refusal, Verdict};

use self::patterns::Patterns;
use crate::digest::Digest;
use crate::ep::Gates;
use crate::reason::{Reason, Refused};
use crate::receipt::{Receipt, Terms};
use crate::scope::{Action, Boundary, Component, Entry, Host, Resource, Rules, Verb};
use crate::tool_calls::CompiledToolPolicy;

/// The most states that an automaton may have.
pub const MAX_STATES: usize = 1_000_000;
/// The most cells that a table may have. A cell is four bytes.
pub const MAX_CELLS: usize = 4 << 20;

/// The automaton would be past a limit.
struct TooLarge;

impl From<TooLarge> for Refused {
    fn from(_: TooLarge) -> Self {
        Reason::UnenforceableScope.because(format_args!(
            "the scope's automaton is past the limit of {MAX_STATES} states or {} MiB; grant \
             directories rather than many long paths, and use fewer wildcards after a `**`",
            MAX_CELLS >> 18
        ))
    }
}

/// Rules before they are laid into a table.
pub(crate) struct Automaton {
    /// The first is the start.
    pub states: Vec<dfa::State>,
    pub programs: BTreeMap<Digest, Verdict>,
}

impl Automaton {
    pub fn of(rules: &Rules) -> Result<Self, Refused> {
        Ok(automaton(rules, None, &Gates::default())?)
    }
}

/// Rules in the form that the kernel is given.
#[derive(Clone, Debug)]
pub struct Compiled {
    rules: Rules,
    cells: Vec<u32>,
    programs: BTreeMap<Digest, Verdict>,
    fingerprint: OnceLock<Digest>,
}

impl Compiled {
    /// Compiles `rules`.
    pub fn new(rules: Rules) -> Result<Self, Refused> {
        Self::with(rules, None, &Gates::default(), &[])
    }

    /// The same for a rehearsal, in which a peer that is not granted is reached through the relay.
    pub fn for_rehearsal(rules: Rules) -> Result<Self, Refused> {
        Self::with(rules, Some(Feature::Rehearsal), &Gates::default(), &[])
    }

    fn with(
        rules: Rules,
        feature: Option<Feature>,
        gates: &Gates,
        ancestors: &[Vec<dfa::State>],
    ) -> Result<Self, Refused> {
        let Automaton { mut states, programs } = automaton(&rules, feature, gates)?;
        if !ancestors.is_empty() {
            states = ancestry::mark(&states, ancestors)?;
        }
        let cells = pack::pack(&states, &moves::find(&states))?;
        Ok(Self { rules, cells, programs, fingerprint: OnceLock::new() })
    }

    /// Compiles a receipt's rules and any further boundaries, or says why they cannot be enforced.
    pub fn enforceable(terms: &Terms, further: &[Boundary]) -> Result<Self, Refused> {
        Self::new(rules_of(terms, further)?.0)
    }

    /// The same for the kernel, where a delegated receipt must not undo its ancestors' rules, and
    /// what needs approval is denied. [`Self::rules`] has neither.
    pub fn for_launch(receipt: &Receipt, further: &[Boundary]) -> Result<Self, Refused> {
        let states_of =
            |ancestor: &Receipt| Ok(Automaton::of(&rules_of(ancestor.terms(), further)?.1)?.states);
        let ancestors: Vec<_> =
            receipt.lineage().skip(1).map(states_of).collect::<Result<_, Refused>>()?;
        let (rules, gated) = rules_of(receipt.terms(), further)?;
        Ok(Self {
            rules,
            ..Self::with(gated, None, &Gates::of(&receipt.terms().scope)?, &ancestors)?
        })
    }

    /// The rules that were compiled.
    pub fn rules(&self) -> &Rules {
        &self.rules
    }

    /// The table.
    pub fn cells(&self) -> &[u32] {
        &self.cells
    }

    /// What the rules say about the content of programs.
    pub fn programs(&self) -> &BTreeMap<Digest, Verdict> {
        &self.programs
    }

    /// The digest of all that the kernel is given, on a host of this byte order.
    pub fn fingerprint(&self) -> Digest {
        *self.fingerprint.get_or_init(|| {
            let cells = Vec::from_iter(self.cells.iter().map(|cell| cell.to_ne_bytes()));
            let mut bytes = Digest::of(cells.as_flattened()).0.to_vec();
            for (digest, verdict) in &self.programs {
                bytes.extend(digest.0.into_iter().chain(verdict.0.to_ne_bytes()));
            }
            Digest::of(bytes)
        })
    }

    /// The state after `name`.
    pub fn state_after(&self, name: &[u8]) -> Option<u32> {
        name.iter().try_fold(START, |state, &byte| self.cells().step(state, byte))
    }

    /// Checks an action against the grants, the boundaries and the program hashes. For the start of a
    /// program at a path, `content` is its digest, if known.
    pub fn decide(&self, action: &Action, content: Option<Digest>) -> Result<(), Refusal> {
        let by_content = |digest: Option<Digest>| {
            digest.and_then(|digest| self.programs.get(&digest).copied()).unwrap_or_default()
        };
        let entry = action.entry();
        let Verb::Kernel(operation) = entry.verb else { return self.decide_by_rules(action) };
        let name = match &entry.resource {
            Resource::Program(digest) => return by_content(Some(*digest)).decide_start(),
            Resource::File(path) | Resource::Unix(path) => path.as_path(),
            Resource::Network(peer) => peer.key(operation == Operation::Connect),
            Resource::Application { .. } => None,
        };
        match (name, operation) {
            (None, _) => self.decide_by_rules(action),
            (Some(name), Operation::Run) => {
                (self.verdict(&name)? | by_content(content)).decide_start()
            }
            (Some(name), _) => self.verdict(&name)?.decide(operation),
        }
    }

    /// What the rules say about a path or the key of a peer.
    pub fn verdict(&self, name: &[u8]) -> Result<Verdict, Refusal> {
        if name.len() > PATH_MAX {
            return Err(Refusal::PathTooLong);
        }
        let state = self.state_after(name);
        state.and_then(|state| self.cells().verdict(state)).ok_or(Refusal::Unresolved)
    }

    /// For what the kernel never sees: host names and application actions.
    fn decide_by_rules(&self, action: &Action) -> Result<(), Refusal> {
        match (self.rules.grant_for(action), self.rules.boundary_for(action)) {
            (None, _) => Err(Refusal::NotInScope),
            (_, Some(_)) => Err(Refusal::Boundary),
            _ => Ok(()),
        }
    }
}

/// A receipt's rules, without and with the gates on approval.
fn rules_of(terms: &Terms, further: &[Boundary]) -> Result<(Rules, Rules), Refused> {
    let mut rules = Rules::parse(&terms.scope, &terms.boundaries)?;
    rules.boundaries.extend_from_slice(further);
    let mut gated = rules.clone();
    gated.boundaries.extend(Gates::of(&terms.scope)?.as_boundaries());
    gated.check_enforceable()?;
    let is_any_peer = |gate: &Boundary| {
        matches!(&gate.resource, Resource::Network(peers) if peers.host == Host::Any)
            && gate.verb == Some(Verb::Kernel(Operation::Connect))
    };
    if gated.boundaries[rules.boundaries.len()..].iter().any(is_any_peer)
        && rules.grants.iter().any(|entry| entry.resource.names_a_host())
    {
        return Err(Reason::UnenforceableScope.because(
            "a policy gates every address, so no host that is granted by name could be reached; \
             have it name hosts, as in tcp://*.example.com:443:connect",
        ));
    }
    CompiledToolPolicy::new(&Rules::default(), terms.tools.as_ref())?;
    Ok((rules, gated))
}

fn automaton(
    rules: &Rules,
    feature: Option<Feature>,
    gates: &Gates,
) -> Result<Automaton, TooLarge> {
    let mut patterns = Patterns::new();
    let mut programs: BTreeMap<Digest, Verdict> = BTreeMap::new();
    for (resource, verdict) in rules.verdicts().chain(gates.marks()) {
        match resource {
            Resource::File(glob) | Resource::Unix(glob) => patterns.add_path(glob, verdict)?,
            Resource::Network(peers) => {
                peers.key_patterns().iter().try_for_each(|key| patterns.add_key(key, verdict))?;
            }
            Resource::Program(digest) => {
                let said = programs.entry(*digest).or_default();
                *said = *said | verdict;
            }
            Resource::Application { .. } => {}
        }
    }
    rules.grants.iter().try_for_each(|entry| add_implied(&mut patterns, entry))?;
    feature.map_or(Ok(()), |feature| patterns.add_feature(feature))?;
    Ok(Automaton { states: dfa::determinize(&patterns.merge_tails())?, programs })
}

/// Adds what an entry means for names other than its own.
fn add_implied(patterns: &mut Patterns, entry: &Entry) -> Result<(), TooLarge> {
    match (&entry.resource, &entry.verb) {
        (Resource::File(glob), Verb::Kernel(Operation::Create)) => {
            let mut below = glob.clone();
            below.0.push(Component::Name(vec![Vec::new(); 2]));
            patterns.add_path(&below.and_below(), Verdict::BELOW_CREATE)?;
            patterns.add_feature(Feature::Create)
        }
        (resource, Verb::Kernel(Operation::Connect)) if resource.names_a_host() => {
            patterns.add_feature(Feature::HostNames)
        }
        _ => Ok(()),
    }
}
