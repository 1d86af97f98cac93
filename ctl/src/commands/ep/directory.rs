//! `drpctl ep directory`: enrolling approvers under the organization's key.

use std::collections::BTreeMap;
use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, anyhow, bail, ensure};
use drp_authoring::files;
use drp_client::Daemon;
use drp_protocol::ep::{Class, Directory, Enrolment, Head, Key};
use drp_protocol::json;
use jiff::{SignedDuration, Timestamp};

use crate::approver::this_second;
use crate::flags::key::KeyFlag;
use crate::output::Format;
use crate::passkey::Passkey;
use crate::save::directory_of;
use crate::{input, save};

/// A new key serves from this long ago, since the host's clock may be behind this one.
const CLOCK_SKEW: SignedDuration = SignedDuration::from_mins(5);
/// What it takes to end every key, and the head.
const ROOM_FOR_REMOVALS: usize = 64 << 10;

type Keys = BTreeMap<String, Enrolment>;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Enrol an approver's key or set its roles, and make the file if there is none
    Add {
        #[command(flatten)]
        change: Change,
        /// The public key: a passkey's, or one from `drpctl key new --approver`
        #[arg(value_name = "KEY.pub")]
        public_key: PathBuf,
        /// What they may approve as
        #[arg(long = "role", value_name = "ROLE")]
        roles: Vec<String>,
        /// End their earlier keys. Without --role, this one has the roles of those
        #[arg(long)]
        rotate: bool,
    },
    /// End an approver's keys, or the one with this id
    Remove {
        #[command(flatten)]
        change: Change,
        /// Also disown all that they ever signed
        #[arg(long)]
        compromised: bool,
    },
    /// List the keys
    List {
        file: PathBuf,
        #[command(flatten)]
        format: Format,
    },
    /// Give the latest state to this host's daemon. No change counts there until then
    Publish {
        file: PathBuf,
        #[command(flatten)]
        format: Format,
    },
}

#[derive(clap::Args)]
pub struct Change {
    /// The directory
    file: PathBuf,
    /// The approver, such as ep:approver:NAME
    approver: String,
    #[command(flatten)]
    key: KeyFlag,
    #[command(flatten)]
    format: Format,
}

pub fn run(daemon: &Daemon, command: &Command) -> Result<()> {
    let now = this_second();
    match command {
        Command::Add { change, public_key, roles, rotate } => {
            let mut new = enrolment(&change.approver, public_key, now)?;
            new.roles.extend(roles.iter().cloned());
            change.make(now, |keys| enrol(keys, new, *rotate, now))
        }
        Command::Remove { change, compromised } => change.make(now, |keys| {
            let named = keys
                .iter_mut()
                .filter(|(id, key)| [*id, &key.approver_id].contains(&&change.approver));
            let ended = named.map(|(_, key)| {
                key.valid_to.get_or_insert(now);
                key.compromised_at = key.compromised_at.or(compromised.then_some(now));
            });
            ensure!(
                ended.count() > 0,
                "there is no such approver or key; see `drpctl ep directory list`"
            );
            Ok(())
        }),
        Command::List { file, format } => {
            let directory = input::directory(file)?;
            format.report(directory.keys(), lines(directory.keys()))
        }
        Command::Publish { file, format } => {
            let head: Head = daemon.publish_directory(&input::directory(file)?)?;
            format.report(
                &head,
                [format!("This host has state {} of the directory.", head.directory_sequence)],
            )
        }
    }
}

fn enrol(keys: &mut Keys, mut new: Enrolment, rotate: bool, now: Timestamp) -> Result<()> {
    let id = format!("ep:key:{:.16}", new.public_key.fingerprint().hex());
    let approver = new.approver_id.clone();
    let is_current = |key: &Enrolment| key.approver_id == approver && key.valid_to.is_none();
    if let Some(known) = keys.get_mut(&id) {
        ensure!(
            is_current(known) && !rotate,
            "that key has been enrolled before; each serves once"
        );
        known.roles = new.roles;
        return Ok(());
    }
    if rotate {
        ensure!(keys.values().any(is_current), "{approver} has no key to rotate; check the name");
        let inherits = new.roles.is_empty();
        for earlier in keys.values_mut().filter(|key| is_current(key)) {
            earlier.valid_to = Some(now);
            new.roles.extend(earlier.roles.iter().filter(|_| inherits).cloned());
        }
    }
    keys.insert(id, new);
    ensure!(
        json::value(keys).to_string().len() <= Directory::MAX_BYTES - ROOM_FOR_REMOVALS,
        "a directory may take {} KiB, with its passkeys' attestations; begin another",
        Directory::MAX_BYTES >> 10
    );
    Ok(())
}

impl Change {
    fn make(&self, now: Timestamp, edit: impl FnOnce(&mut Keys) -> Result<()>) -> Result<()> {
        ensure!(
            self.key.is_given(),
            "name the organization's key with --key; it should not be the operator's or the user's"
        );
        let current = || self.file.exists().then(|| input::directory(&self.file)).transpose();
        let (signer, before) = (self.key.load()?, current()?);
        if let Some(before) = before.as_ref().filter(|before| *before.key() != signer.public()) {
            bail!(
                "the directory is signed by the key {}; name that with --key",
                before.key().thumbprint()
            );
        }
        let mut keys = before.as_ref().map(|before| before.keys().clone()).unwrap_or_default();
        edit(&mut keys)?;
        let sequence = before.as_ref().map_or(1, |before| before.head().directory_sequence + 1);
        let head = signer.sign(
            "Sign this directory of approvers",
            &lines(&keys),
            Head::over(&keys, sequence, now),
        )?;
        let directory =
            Directory::new(signer.public(), head, keys).map_err(|fault| anyhow!(fault))?;
        // A passkey takes minutes, and someone may have removed a key meanwhile.
        let folder = File::open(directory_of(&self.file)).and_then(|it| it.lock().map(|()| it));
        let _lock = folder.with_context(|| format!("cannot write {}", self.file.display()))?;
        ensure!(
            current()?.as_ref().map(Directory::head) == before.as_ref().map(Directory::head),
            "the directory was changed meanwhile, so nothing is saved; run this again"
        );
        save::record(&self.file, &directory, 0o644)?;
        let advice = format!(
            "Signed state {sequence}. It counts on a host after `drpctl ep directory publish FILE` there."
        );
        self.format.report(directory.keys(), lines(directory.keys()).into_iter().chain([advice]))
    }
}

/// The class follows from the key. A P-256 key in a file is of none.
fn enrolment(approver: &str, file: &Path, now: Timestamp) -> Result<Enrolment> {
    let text = files::key_text(file)?;
    let (public_key, key_class, attestation_object) = match Passkey::parse(&text)? {
        Some(passkey) => (Key::from(&passkey.public), Class::A, Some(passkey.attestation_object)),
        None => {
            let key = Key::from_pem(&text).filter(|key| matches!(key, Key::Ed25519(_)));
            let key = key.with_context(|| {
                format!("{} is neither a passkey's nor an Ed25519 public key; `drpctl key new` makes them with --passkey and --approver", file.display())
            })?;
            (key, Class::B, None)
        }
    };
    Ok(Enrolment {
        approver_id: approver.to_owned(),
        public_key,
        key_class,
        roles: Default::default(),
        valid_from: Some(now.checked_sub(CLOCK_SKEW)?),
        valid_to: None,
        compromised_at: None,
        attestation_object,
    })
}

fn lines(keys: &Keys) -> Vec<String> {
    let mut lines = Vec::from_iter(keys.iter().map(|(id, key)| {
        let end = match (key.compromised_at, key.valid_to) {
            (Some(at), _) => format!("  COMPROMISED since {at}"),
            (_, Some(at)) => format!("  ended {at}"),
            _ => String::new(),
        };
        let roles = Vec::from_iter(key.roles.iter().cloned()).join(", ");
        let roles = if roles.is_empty() { "no role: only a delegate" } else { &roles };
        format!("{:<28}  {id}  class {}  {roles}{end}", key.approver_id, key.key_class)
    }));
    lines.sort();
    lines
}
