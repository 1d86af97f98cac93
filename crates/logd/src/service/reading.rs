//! What anyone may read: checkpoints, proofs, tiles, revocations and hosts' keys.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result};
use drp_fleet::messages::{self, Anchored, Following, MAX_WAIT, TILE_WIDTH, Update};
use drp_ledger::bundle::HostKeys;
use drp_protocol::acta::keys::KeySet;
use drp_protocol::api::{ConsistencyQuery, InclusionQuery};
use drp_protocol::reason::{Reason, Refused};
use hyper::body::Bytes;
use serde::Deserialize;

use super::admission::{checkpoints_of, is_plain};
use super::{Replica, no_such_route, unreadable};
use crate::http::Reply;
use crate::lock;
use crate::store::{Db, HOST, Tree};

/// The most revocations in one answer.
const PAGE: usize = 256;

/// The key set takes a row for each host, so it is put together only this often.
const KEY_SET_AGE: Duration = Duration::from_secs(10);
pub type KeySetCache = Mutex<Option<(Instant, Bytes)>>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct OfHost {
    origin: String,
}

pub fn health(replica: &Replica) -> Result<Reply, Refused> {
    replica.ask(Db::size).map(|_| Reply::text(200, "ok\n"))
}

pub fn key(replica: &Replica) -> Result<Reply, Refused> {
    Ok(Reply::json(replica.key.verifier()))
}

pub fn checkpoint(replica: &Replica) -> Result<Reply, Refused> {
    replica.ask(|db| {
        let size = db.size()?;
        Ok(Reply::text(200, replica.cosigning.checkpoint(replica, &mut Tree::new(db), size)?.0))
    })
}

pub fn inclusion(replica: &Replica, query: InclusionQuery) -> Result<Reply, Refused> {
    let InclusionQuery { sequence, size } = query;
    within(replica, (sequence < size).then_some(size), |db| {
        let row = db.range(sequence, sequence + 1, false)?.swap_remove(0);
        Tree::new(db).prove(row, size).map(Reply::json)
    })
}

pub fn consistency(replica: &Replica, query: ConsistencyQuery) -> Result<Reply, Refused> {
    let ConsistencyQuery { from, size } = query;
    within(replica, (from <= size).then_some(size), |db| {
        Tree::new(db).consistency(from, size).map(Reply::json)
    })
}

pub fn host_checkpoint(replica: &Replica, OfHost { origin }: OfHost) -> Result<Reply, Refused> {
    if !is_plain(&origin) {
        return Err(unreadable("that is no origin"));
    }
    replica.ask(|db| checkpoint_of(replica, db, &origin).map(Reply::json))
}

/// Answers with something that never changes, if the log has the entries that it `needs`.
fn within(
    replica: &Replica,
    needs: Option<u64>,
    read: impl FnOnce(&mut Db) -> Result<Reply>,
) -> Result<Reply, Refused> {
    let found = replica.ask(|db| {
        let size = db.size()?;
        needs.filter(|&needs| needs <= size).map(|_| read(db)).transpose()
    })?;
    found
        .map(Reply::immutable)
        .ok_or_else(|| Reason::NotFound.because("that is not within the log"))
}

pub fn tile(replica: &Replica, path: &str) -> Result<Reply, Refused> {
    let (written, name) = path.split_once('/').ok_or_else(no_such_route)?;
    let (index, width) = messages::parse_tile_name(name).ok_or_else(no_such_route)?;
    let level = (0..8_u8).find(|level| level.to_string() == written);
    let end = index.checked_mul(TILE_WIDTH).and_then(|start| start.checked_add(width));
    let data = |bytes: Vec<u8>| Reply::new(200, "application/octet-stream", bytes);
    match level {
        Some(level) => {
            within(replica, end.and_then(|end| end.checked_mul(1 << (8 * level))), |db| {
                Tree::new(db).tile(level, index, width as u32).map(data)
            })
        }
        None if written == "entries" => within(replica, end, |db| {
            let mut bundle = Vec::new();
            for row in db.range(index * TILE_WIDTH, index * TILE_WIDTH + width, false)? {
                bundle.extend(u16::try_from(row.entry.len())?.to_be_bytes());
                bundle.extend(row.entry.bytes());
            }
            Ok(data(bundle))
        }),
        None => Err(no_such_route()),
    }
}

fn checkpoint_of(replica: &Replica, db: &mut Db, origin: &str) -> Result<Option<Anchored>> {
    let Some(row) = db.last_about(&checkpoints_of(origin))? else { return Ok(None) };
    let (size, mut tree) = (db.size()?, Tree::new(db));
    let (checkpoint, head) = replica.cosigning.checkpoint(replica, &mut tree, size)?;
    Ok(Some(Anchored { checkpoint, proven: tree.prove(row, head.tree_size)? }))
}

pub fn key_set(replica: &Replica) -> Result<Reply, Refused> {
    let cache = &mut *lock(&replica.key_set);
    let (_, text) = match cache.take().filter(|(since, _)| since.elapsed() < KEY_SET_AGE) {
        Some(fresh) => cache.insert(fresh),
        None => cache.insert(replica.ask(|db| {
            let mut keys = Vec::new();
            for (_, host) in db.settings(HOST)? {
                keys.extend(serde_json::from_str::<HostKeys>(&host)?.acta.keys);
            }
            keys.sort_by(|one, other| one.kid.cmp(&other.kid));
            keys.dedup_by(|one, other| one.kid == other.kid);
            Ok((Instant::now(), serde_json::to_vec(&KeySet { keys })?.into()))
        })?),
    };
    Ok(Reply::new(200, "application/json", text.clone()))
}

/// Holds the answer back until there is a revocation for it, or the host has waited as long as it would.
pub async fn follow(replica: Arc<Replica>, query: Following) -> Result<Update, Refused> {
    let Following { from, wait, nonce } = query;
    if nonce.len() > 64 || !nonce.bytes().all(|byte| byte.is_ascii_hexdigit()) {
        return Err(unreadable("a nonce has up to 64 hex digits"));
    }
    let end = tokio::time::Instant::now() + Duration::from_secs(wait.min(MAX_WAIT));
    let (mut news, mut is_due) = (replica.revocations.subscribe(), wait == 0);
    loop {
        let (own, nonce) = (Arc::clone(&replica), nonce.clone());
        let read = move || own.ask(|db| update(&own, db, from, &nonce, is_due));
        match replica.following.run(read).await? {
            Some(update) => return Ok(update),
            None => is_due = tokio::time::timeout_at(end, news.changed()).await.is_err(),
        }
    }
}

fn update(
    replica: &Replica,
    db: &mut Db,
    from: u64,
    nonce: &str,
    is_due: bool,
) -> Result<Option<Update>> {
    if !is_due && db.revocations(from, u64::MAX, 1)?.is_empty() {
        return Ok(None);
    }
    let (size, mut tree) = (db.size()?, Tree::new(db));
    let (checkpoint, head) = replica.cosigning.checkpoint(replica, &mut tree, size)?;
    let size = head.tree_size;
    let rows = tree.db().revocations(from, size, PAGE as u64 + 1)?;
    let last = tree.db().range(size - 1, size, false)?.pop().context("the log is empty")?;
    Ok(Some(Update {
        checkpoint,
        freshness: replica.key.sign_note(messages::freshness(head, nonce).as_bytes())?,
        last: tree.prove(last, size)?,
        more: rows.len() > PAGE,
        revocations: rows
            .into_iter()
            .take(PAGE)
            .map(|row| tree.prove(row, size))
            .collect::<Result<_>>()?,
    }))
}
