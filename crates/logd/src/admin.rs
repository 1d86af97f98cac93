//! What a log's operator does on its database: its key, enrolment, and taking in an embedded log.

use std::fs::File;
use std::path::Path;

use anyhow::{Context as _, Result, bail, ensure};
use drp_fleet::messages::Fact;
use drp_ledger::bundle::HostKeys;
use drp_ledger::checkpoint::{LogKey, LogVerifier};
use drp_ledger::{LOG_FILE, LOG_KEY_FILE, Ledger};
use drp_protocol::keys::PublicKey;
use drp_protocol::log::{Entry, Event, Head};
use drp_protocol::{json, revocation};

use crate::config::{self, LogConfig};
use crate::store::{Db, HOST, Row, SQLITE_FILE, Store, Tree, USER, revocation_subject};

/// The settings that name the log's key, and say that it now lives in another database.
const KEY: &str = "key";
const MOVED: &str = "moved";
/// How many entries are copied at a time.
const PAGE: u64 = 64;

/// The log's public key. The first to ask makes it.
pub fn key(config: &LogConfig) -> Result<LogVerifier> {
    Ok(log_key(config, &Store::of(config)?)?.verifier().clone())
}

/// The key in the state directory, if it is the one that the database is for.
pub(crate) fn log_key(config: &LogConfig, store: &Store) -> Result<LogKey> {
    store.with(|db| {
        db.begin()?;
        ensure!(
            db.setting(MOVED)?.is_none(),
            "this log has been moved; name its `database` in the configuration"
        );
        let (known, path) = (db.setting(KEY)?, config.state_dir.join(LOG_KEY_FILE));
        let foreign = || {
            format!(
                "the database is of a log with another key; copy that from a replica to {}",
                path.display()
            )
        };
        let make = || if known.is_none() { Ok(LogKey::generate()?) } else { bail!(foreign()) };
        let key = config::key(&config.state_dir, LOG_KEY_FILE, make)?;
        let public = key.verifier().to_string();
        ensure!(known.is_none_or(|known| known == public), foreign());
        db.set(KEY, &public).and_then(|()| db.commit(false)).map(|()| key)
    })
}

/// Keeps every other replica and import away from a log in SQLite, while the file is open.
pub(crate) fn claim(state_dir: &Path) -> Result<File> {
    let directory =
        File::open(state_dir).with_context(|| format!("cannot open {}", state_dir.display()))?;
    directory.try_lock().ok().with_context(|| {
        format!("another `drpd serve-log` is using {}; stop it first", state_dir.display())
    })?;
    Ok(directory)
}

/// Enrols a user's public key, or the keys that `drpctl audit keys` prints. Returns its name.
pub fn enrol(config: &LogConfig, file: &Path) -> Result<String> {
    let text = config::read_text(file)?;
    let store = Store::of(config)?;
    let (name, keys) = match (serde_json::from_str::<HostKeys>(&text), PublicKey::parse(&text)) {
        (Ok(host), _) => (format!("{HOST}{}", host.log_key.origin()), json::value(host)),
        (_, Ok(user)) => (format!("{USER}{}", user.thumbprint()), json::value(user)),
        (_, Err(error)) => bail!(
            "{} is neither what `drpctl audit keys` prints nor a public key: {error}",
            file.display()
        ),
    };
    store.with(|db| {
        // A host chooses its own name, and must not take another's place by that.
        let earlier = db.setting(&name)?.map(|text| json::parse(&text)).transpose()?;
        ensure!(
            earlier.is_none_or(|earlier| earlier["logKey"] == keys["logKey"]),
            "{name} is enrolled with another key; withdraw that first"
        );
        db.set(&name, &keys.to_string())
    })?;
    Ok(name)
}

/// The names of all that are enrolled.
pub fn enrolled(config: &LogConfig) -> Result<Vec<String>> {
    let all =
        Store::of(config)?.with(|db| Ok([db.settings(HOST)?, db.settings(USER)?].concat()))?;
    Ok(all.into_iter().map(|(name, _)| name).collect())
}

/// Takes no more submissions from one of those.
pub fn withdraw(config: &LogConfig, name: &str) -> Result<()> {
    let is_key = name.starts_with(HOST) || name.starts_with(USER);
    ensure!(
        is_key && Store::of(config)?.with(|db| db.unset(name))?,
        "nothing is enrolled as that; `drpd log enrolled` lists the names"
    );
    Ok(())
}

/// Copies the log in a state directory, a service's or a host's, into an empty one: all of it or
/// none. Returns the root, which is computed anew and is the same.
pub fn import(config: &LogConfig, from: &Path) -> Result<Head> {
    let target = Store::of(config)?;
    if !from.join(SQLITE_FILE).exists() {
        let path = from.join(LOG_FILE);
        let ledger = Ledger::open_reader(&path)
            .with_context(|| format!("cannot open {}; name a state directory", path.display()))?;
        let head = ledger.verify().context("the log is damaged")?;
        return target.with(|db| {
            copy(db, head, |from, to| {
                (from..to).map(|sequence| row_of_host(&ledger, sequence)).collect()
            })?;
            db.commit(true).map(|()| head)
        });
    }
    ensure!(config.database.is_some(), "name the `database` to move it to, in the configuration");
    let (_stopped, source) = (claim(from)?, Store::in_file(from.join(SQLITE_FILE))?);
    source.with(|source| {
        target.with(|db| {
            ensure!(
                source.setting(MOVED)?.is_none(),
                "that log has been moved before, and may have grown since"
            );
            let size = source.size()?;
            let head = Tree::new(source).head(size)?;
            copy(db, head, |from, to| source.range(from, to, true))?;
            source.settings("")?.iter().try_for_each(|(name, value)| db.set(name, value))?;
            db.commit(true)?;
            // Were both to go on under the one key, that would be a fork.
            source.set(MOVED, "").map(|()| head)
        })
    })
}

/// Leaves the transaction open.
fn copy(db: &mut Db, head: Head, mut read: impl FnMut(u64, u64) -> Result<Vec<Row>>) -> Result<()> {
    db.begin()?;
    ensure!(
        db.size()? == 0,
        "the database holds a log already; import into an empty one, before any replica starts"
    );
    for from in (0..head.tree_size).step_by(PAGE as usize) {
        let (mut rows, mut tree) = (read(from, head.tree_size.min(from + PAGE))?, Tree::new(db));
        for row in &mut rows {
            ensure!(
                row.entry.len() <= usize::from(u16::MAX),
                "entry {} is too long for a tile",
                row.sequence
            );
            row.hashes = tree.push(row.sequence, &row.entry)?;
        }
        db.insert(&rows)?;
    }
    ensure!(Tree::new(db).head(head.tree_size)? == head, "its entries are not those of its root");
    Ok(())
}

/// What agents did stays on their host: only receipts and revocations bring their payloads.
fn row_of_host(ledger: &Ledger, sequence: u64) -> Result<Row> {
    let (entry, payload) = ledger.texts(sequence)?;
    let Entry { kind, delegation_id, .. } = serde_json::from_str(&entry)?;
    let subject = match (kind.as_str(), delegation_id) {
        (Event::RECEIPT, Some(id)) => Some(format!("receipt:{id}")),
        (Event::REVOCATION, _) => match serde_json::from_str(&payload)? {
            _ if payload.len() > 2 * revocation::MAX_BYTES => {
                bail!("entry {sequence} is a revocation that is too long for hosts to fetch")
            }
            Fact::Revocation { revocation } => Some(revocation_subject(
                revocation.unverified().revokes,
                revocation.unverified().cascade,
            )),
            _ => bail!("entry {sequence} does not hold a revocation"),
        },
        _ => None,
    };
    let payload = if subject.is_some() { payload } else { String::new() };
    Ok(Row { sequence, kind, subject, entry, payload, hashes: Vec::new() })
}
