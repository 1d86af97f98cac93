//! What can be checked of a line by itself. That is most of the work, so it is shared among threads.

use std::collections::BTreeMap;

use drp_protocol::acta::keys::KeySet;
use drp_protocol::acta::{self, Rejected};
use drp_protocol::digest::Digest;
use drp_protocol::log::Entry;
use drp_protocol::statement::Statement;
use drp_protocol::text::excerpt;
use drp_protocol::{json, merkle};
use serde::Deserialize as _;
use serde_json::Value;

use super::fault::{Fault, Kind};
use crate::bundle::{Exhibit, Line};

/// A line, parsed.
pub enum Opened {
    Record(Box<Record>),
    Other(Line<Value>),
}

/// An entry whose own signature and place are yet to be checked.
pub struct Record {
    pub entry: Entry,
    pub hash: Digest,
    pub leaf: Digest,
    /// What its signature is over.
    pub signed: String,
    /// A fault here has the kind, and a message that goes on from "entry 7".
    pub receipts: Result<Vec<Receipt>, Fault>,
    pub disclosed: BTreeMap<String, Value>,
    pub exhibit: Box<Exhibit<Value>>,
}

/// An Acta receipt that the host signed.
pub struct Receipt {
    pub statement: Statement,
    pub kid: String,
    pub previous: Option<Digest>,
    pub hash: Digest,
}

pub fn open(text: &str, keys: &KeySet) -> Result<Opened, String> {
    let value = json::parse_any_length(text).map_err(|error| error.to_string())?;
    let misshapen = |error: serde_json::Error| excerpt(&error.to_string());
    let mut exhibit = match serde_json::from_value(value).map_err(misshapen)? {
        Line::Record(exhibit) => exhibit,
        other => return Ok(Opened::Other(other)),
    };
    let entry = Entry::deserialize(&exhibit.entry).map_err(misshapen)?;
    let whole = json::canonical(&exhibit.entry);
    exhibit.entry.as_object_mut().and_then(|members| members.remove("signature"));
    let fields = exhibit.disclosed.iter().map(|disclosure| &disclosure.field);
    Ok(Opened::Record(Box::new(Record {
        receipts: receipts(&exhibit, &entry, keys),
        entry,
        hash: Digest::of(&whole),
        leaf: merkle::leaf_hash(whole.as_bytes()),
        signed: json::canonical(&exhibit.entry),
        disclosed: fields.map(|field| (field.name.clone(), field.value.clone())).collect(),
        exhibit,
    })))
}

fn receipts(exhibit: &Exhibit<Value>, entry: &Entry, keys: &KeySet) -> Result<Vec<Receipt>, Fault> {
    let listed = exhibit.acta.as_ref().and_then(Value::as_array).map_or(&[][..], Vec::as_slice);
    // An unknown key or algorithm leaves the matter open only if the entry was signed with it.
    let rejected = |rejected: Rejected| {
        let is_as_signed =
            acta::last_hash(listed) == entry.action.as_ref().map(|link| link.acta_hash);
        let kind = if rejected.code.is_undecidable() && is_as_signed {
            Kind::Unverifiable
        } else {
            Kind::EntryEdited
        };
        kind.because(format_args!("has an Acta receipt that is not accepted: {rejected}"))
    };
    let payload = listed.first().map_or(&Value::Null, |first| &first["payload"]);
    let verify = |receipt: &Value| {
        let verified = acta::verify::verify(receipt, keys).map_err(rejected)?;
        let statement = Statement::deserialize(verified.payload).map_err(|error| {
            let error = excerpt(&error.to_string());
            Kind::Unverifiable
                .because(format_args!("has an Acta receipt of an unknown form: {error}"))
        })?;
        let kid = verified.kid.to_owned();
        Ok(Receipt { statement, kid, previous: verified.previous, hash: verified.hash })
    };
    let receipts = listed.iter().map(verify).collect::<Result<_, Fault>>()?;
    for disclosure in &exhibit.disclosed {
        let edited = |rejected: Rejected| {
            Kind::EntryEdited.because(format_args!("was edited: {}", rejected.message))
        };
        disclosure.check(payload).map_err(edited)?;
    }
    Ok(receipts)
}
