//! Writing a bundle a page at a time. The log only grows, so no page needs to see the one before.

use drp_protocol::digest::Digest;
use drp_protocol::json;
use drp_protocol::log::Event;
use drp_protocol::receipt::Receipt;
use drp_protocol::signed::Signed;
use drp_protocol::statement;
use drp_protocol::text::excerpt;
use drp_protocol::version::V1;
use rusqlite::params;
use serde_json::value::RawValue;

use super::{
    Contents, Exhibit, Launch, Line, Listed, ListedChain, Page, Position, Request, Subject,
};
use crate::checkpoint::LogKey;
use crate::store::{PAGE_BYTES, PAGE_ENTRIES, Stored, bounded};
use crate::{Circumstances, Error, Ledger};

/// The list of more would be past the limit on values in strict JSON.
const MAX_SESSIONS: usize = 30_000;

impl Page {
    fn push(&mut self, line: &Line<&RawValue>) {
        self.text += &serde_json::to_string(line).expect("our structures have only string keys");
        self.text.push('\n');
    }
}

/// A subject, looked up.
struct Selection<'a> {
    receipt: Digest,
    session: Option<&'a str>,
    anchor: Stored,
    revocation: Option<Stored>,
    size: u64,
}

impl Ledger {
    /// Fails unless there is something to export, and `reader` may have it.
    pub fn check_export(&self, subject: &Subject, reader: Option<u32>) -> Result<(), Error> {
        self.select(subject, self.size()?, reader).map(drop)
    }

    /// The first page of a bundle that ends at the tree of `size` entries. `reader` is the user who
    /// asks, unless that is root.
    pub fn begin_bundle(
        &self,
        Request { subject, disclose, .. }: &Request,
        size: u64,
        reader: Option<u32>,
        host: &Circumstances<'_>,
    ) -> Result<Page, Error> {
        let selection = self.select(subject, size, reader)?;
        let list =
            |stored: &Stored| Listed { sequence: stored.sequence, hash: Digest::of(&stored.entry) };
        let contents = Contents {
            version: V1,
            delegation_id: selection.receipt,
            session_id: selection.session.map(str::to_owned),
            disclosed: statement::FIELDS
                .map(str::to_owned)
                .into_iter()
                .filter(|field| disclose.contains(field))
                .collect(),
            exported_at: host.now,
            platform: host.platform.to_owned(),
            enforcer: host.enforcer,
            degraded: host.degraded(host.now),
            head: self.head_at(size)?,
            anchor: list(&selection.anchor),
            revocation: selection.revocation.as_ref().map(list),
            chains: self.chains(&selection)?,
        };
        let receipt = receipt_in(&selection.anchor)?.to_json();
        let mut page =
            Page { next: Some(Position { tree_size: size, from: 0 }), ..Page::default() };
        page.push(&Line::Contents(Box::new(Signed::new(contents.clone(), host.daemon_key)?)));
        page.push(&Line::Receipt(json::canonical(&receipt)));
        Ok(Page { contents: Some(contents), ..page })
    }

    /// A later page.
    pub fn continue_bundle(
        &self,
        request: &Request,
        Position { tree_size, mut from }: Position,
        reader: Option<u32>,
        key: &LogKey,
    ) -> Result<Page, Error> {
        let selection = self.select(&request.subject, tree_size, reader)?;
        let which = match selection.session {
            Some(_) => "session_id = ?1",
            None => "delegation_id = ?1 AND acta NOT NULL",
        };
        let mut statement = self.database.prepare_cached(&format!(
            "SELECT sequence, entry, payload, acta FROM entries WHERE sequence IN (
                 SELECT * FROM (SELECT sequence FROM entries WHERE {which} AND sequence >= ?2
                                ORDER BY sequence LIMIT {PAGE_ENTRIES} + 1)
                 UNION VALUES (?4), (?5)
             ) AND sequence >= ?2 AND sequence < ?3 ORDER BY sequence"
        ))?;
        let name = selection.session.map_or(selection.receipt.to_string(), str::to_owned);
        let revocation = selection.revocation.map(|stored| stored.sequence);
        let values = params![name, bounded(from), tree_size, selection.anchor.sequence, revocation];

        let mut page = Page::default();
        let skip = |page: &mut Page, from: &mut u64, to: u64| {
            if *from < to {
                page.push(&Line::Skip { from: *from, to, roots: self.roots_between(*from, to)? });
                *from = to;
            }
            Ok::<(), Error>(())
        };
        // The first stamped checkpoint that covers the entries just written.
        let mut stamped = None;
        for stored in statement.query_map(values, Stored::read)? {
            let stored = stored?;
            if let Some((size, checkpoint)) = stamped.take_if(|(size, _)| *size <= stored.sequence)
            {
                skip(&mut page, &mut from, size)?;
                page.push(&Line::Checkpoint(checkpoint));
            }
            if page.entries >= PAGE_ENTRIES as u64 || page.text.len() >= PAGE_BYTES {
                return Ok(Page { next: Some(Position { tree_size, from }), ..page });
            }
            skip(&mut page, &mut from, stored.sequence)?;
            exhibit(&mut page, &stored, &request.disclose, reader)?;
            from += 1;
            if stamped.is_none() {
                stamped = self.stamped_from(from)?;
            }
        }
        if let Some((size, checkpoint)) = stamped.filter(|(size, _)| *size < tree_size) {
            skip(&mut page, &mut from, size)?;
            page.push(&Line::Checkpoint(checkpoint));
        }
        skip(&mut page, &mut from, tree_size)?;
        page.push(&Line::Checkpoint(self.checkpoint(tree_size, key)?));
        Ok(page)
    }

    fn select<'a>(
        &self,
        subject: &'a Subject,
        size: u64,
        reader: Option<u32>,
    ) -> Result<Selection<'a>, Error> {
        let size = self.head_at(size)?.tree_size;
        let is_readers = |uid: u32| reader.is_none_or(|reader| reader == uid);
        let (receipt, session) = match subject {
            Subject::Receipt(receipt) => (*receipt, None),
            Subject::Session(session) => {
                let launch = self.launch(Some(session), 0)?;
                let launch = launch.filter(|launch| {
                    is_readers(launch.payload.uid) && launch.entry.sequence < size
                });
                let receipt =
                    launch.and_then(|launch| launch.entry.delegation_id).ok_or_else(|| {
                        let session = excerpt(session);
                        Error::NotFound(format!(
                            "you have no session `{session}`; `drpctl log` lists them"
                        ))
                    })?;
                (receipt, Some(session.as_str()))
            }
        };
        let unknown =
            || Error::NotFound(format!("you have not launched the receipt {receipt} on this host"));
        let anchor = self.last_of_kind(Event::RECEIPT, Some(receipt), size)?.ok_or_else(unknown)?;
        if session.is_none() {
            let users = self.launches(receipt, size)?.into_iter().map(|(_, uid)| uid);
            let users: Vec<u32> = users.chain([anchor.open()?.1.uid]).collect();
            match users.iter().filter(|&&uid| is_readers(uid)).count() {
                0 => return Err(unknown()),
                own if own < users.len() => {
                    return Err(Error::NotFound(
                        "another user has launched this receipt too; export one of your sessions \
                         with --session, or ask root"
                            .to_owned(),
                    ));
                }
                _ => {}
            }
        }
        let revocation = self.revocation_within(&receipt_in(&anchor)?, size)?;
        Ok(Selection { receipt, session, anchor, revocation, size })
    }

    /// The sessions of a receipt, each with its user.
    fn launches(&self, receipt: Digest, size: u64) -> Result<Vec<(String, u32)>, Error> {
        let mut statement = self.database.prepare_cached(
            "SELECT session_id, uid FROM entries
             WHERE delegation_id = ?1 AND kind = ?2 AND sequence < ?3 ORDER BY sequence",
        )?;
        let rows = statement
            .query_map(params![receipt.to_string(), Event::LAUNCH, size], |row| row.try_into())?;
        Ok(rows.collect::<Result<_, _>>()?)
    }

    fn chains(
        &self,
        &Selection { receipt, session, size, .. }: &Selection<'_>,
    ) -> Result<Vec<ListedChain>, Error> {
        let mut ends = Vec::new();
        match session {
            Some(session) => ends.extend(self.last_of_session(session, size)?),
            None => {
                let launches = self.launches(receipt, size)?;
                if launches.len() > MAX_SESSIONS {
                    let message = format!(
                        "a bundle holds at most {MAX_SESSIONS} sessions; export them one by one with --session"
                    );
                    return Err(Error::NotFound(message));
                }
                for (session, _) in launches {
                    ends.extend(self.last_of_session(&session, size)?);
                }
                let refusal = self.last_of_kind(Event::LAUNCH_REFUSED, Some(receipt), size)?;
                ends.extend(refusal.filter(|refusal| refusal.acta.is_some()));
            }
        }
        let list = |last: Stored| {
            let entry = last.entry()?;
            let link = entry.action.ok_or_else(|| {
                Error::NotFound(format!(
                    "session {} was logged by a release that signed no entries, so it cannot be \
                     exported; `drpctl log` shows it, and --session exports a later one",
                    entry.session_id.as_deref().unwrap_or_default()
                ))
            })?;
            Ok(ListedChain {
                session_id: entry.session_id,
                entries: link.index + 1,
                last: last.sequence,
            })
        };
        ends.into_iter().map(list).collect()
    }
}

fn receipt_in(anchor: &Stored) -> Result<Receipt, Error> {
    let read = match anchor.open()?.1.event {
        Event::Receipt { receipt } => Receipt::parse(&json::canonical(&receipt)).ok(),
        _ => None,
    };
    read.ok_or_else(|| anchor.damaged("does not hold a receipt"))
}

fn exhibit(
    page: &mut Page,
    stored: &Stored,
    disclose: &[String],
    reader: Option<u32>,
) -> Result<(), Error> {
    let (entry, payload) = stored.open()?;
    let raw = |text| serde_json::from_str(text).map_err(|_| stored.damaged("cannot be parsed"));
    let mut exhibit = Exhibit {
        entry: raw(&stored.entry)?,
        acta: stored.acta.as_deref().map(raw).transpose()?,
        disclosed: Vec::new(),
        launch: None,
        revocation: None,
        micro_receipt: None,
        resumption: None,
    };
    // Anyone can be refused a launch under another's receipt, and their command is their own.
    if !disclose.is_empty() && reader.is_none_or(|reader| reader == payload.uid) {
        let is_chosen = |name: &str| disclose.iter().any(|chosen| chosen == name);
        exhibit.disclosed = statement::fields(&payload).disclose(is_chosen);
    }
    match payload.event {
        Event::Launch { token, quote, manifests, model, .. } => {
            exhibit.launch = Some(Launch { token: *token, quote, manifests, model });
        }
        Event::Revocation { revocation } => exhibit.revocation = Some(revocation),
        Event::MicroReceipt { micro_receipt } => exhibit.micro_receipt = Some(micro_receipt),
        Event::Resumption { resumption } => exhibit.resumption = Some(resumption),
        _ => {}
    }
    page.push(&Line::Record(Box::new(exhibit)));
    page.entries += 1;
    page.degraded += u64::from(entry.degraded.is_some());
    Ok(())
}
