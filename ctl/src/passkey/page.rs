//! The page. Every piece of text on it is escaped, with control and bidi characters spelled out.

use drp_protocol::ep::{Attestation, Piece};
use drp_protocol::text::printable;
use drp_protocol::webauthn::{self, LOCALHOST};
use maud::{DOCTYPE, Markup, PreEscaped, html};
use serde_json::{Value, json};

use crate::signing_summary::{SigningSummary, Table};

/// `options` tells the script which passkey to use, or what to call a new one.
pub fn render(summary: &SigningSummary, mut options: Value, nonce: &str) -> String {
    let is_enrolment = options.get("name").is_some();
    (options["challenge"], options["rpId"]) =
        (json!(webauthn::encode(summary.digest.0)), json!(LOCALHOST));
    let verb = match (is_enrolment, summary.is_denial) {
        (true, _) => "Make the passkey",
        (_, true) => "Deny with passkey",
        _ => "Sign with passkey",
    };
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (printable(&summary.title)) " · drp" }
                style nonce=(nonce) { (PreEscaped(include_str!("../palette.css"))) (PreEscaped(include_str!("page.css"))) }
            }
            body {
                main.denial[summary.is_denial] {
                    h1 { (printable(&summary.title)) }
                    @if !summary.sentence.is_empty() { p #sentence { @for piece in &summary.sentence { (words(piece)) } } }
                    @if !summary.remarks.is_empty() { pre #remarks { @for line in &summary.remarks { (printable(line)) "\n" } } }
                    @for (place, one) in summary.tables.iter().enumerate() { (table(one, place == 0 && summary.remarks.is_empty())) }
                    @if let Some(claim) = &summary.claim { (unverified(claim)) }
                    @if !is_enrolment { p.note { "Your passkey signs " code { (summary.digest) } ", the hash of all this." } }
                    p.buttons {
                        button #sign data-options=(options) { (verb) }
                        button #cancel { "Cancel" }
                    }
                    p #status role="status" {}
                }
                script nonce=(nonce) { (PreEscaped(include_str!("page.js"))) }
            }
        }
    };
    page.into_string()
}

fn words(piece: &Piece) -> Markup {
    match piece {
        Piece::Words(text) => html! { (printable(text)) },
        Piece::Value(text) => html! { code { (printable(text)) } },
    }
}

fn table(Table { heading, rows }: &Table, is_open: bool) -> Markup {
    html! {
        details open[is_open] {
            summary { (heading) }
            table { @for (path, value) in rows { tr { th { code { (printable(path)) } } td { code { (printable(value)) } } } } }
        }
    }
}

fn unverified(Attestation { escalation_trigger, policy_basis, statement }: &Attestation) -> Markup {
    html! {
        aside #claim {
            h2 { "The initiator's unverified claim" }
            @if let Some(words) = statement { blockquote { (printable(words)) } }
            p.note {
                "It gives the reason " code { (escalation_trigger) }
                @if let Some(rule) = policy_basis { ", under " code { (printable(rule)) } }
                ". An agent can say anything here; decide by the action above."
            }
        }
    }
}
