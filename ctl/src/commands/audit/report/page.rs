//! The report as HTML. It has no script and loads nothing. `maud` escapes all that is put in it,
//! and [`printable`] spells out the characters that could disguise text from an agent or a user.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use drp_ledger::bundle::verify::{Audit, Session};
use drp_protocol::reason::Reason;
use drp_protocol::receipt::Terms;
use drp_protocol::text::printable;
use drp_protocol::tool_calls::Flow;
use jiff::Timestamp;
use maud::{Markup, PreEscaped, html};
use serde::Deserialize as _;

use super::activity::{self, Activity, MAX_ROWS, Tone};
use crate::commands::audit::verify::{Assessment, Verdict};
use crate::describe::log::describe_cause;
use crate::describe::{approvals, tools};
use crate::output::{self, counted};

/// How every report begins.
pub const MARK: &str = "<!DOCTYPE html><!-- drp audit report -->";

const POLICY: &str =
    "default-src 'none'; style-src 'unsafe-inline'; base-uri 'none'; form-action 'none'";
/// A list that is longer than this is folded.
const UNFOLDED: usize = 8;
/// So is a path or command of more characters than this.
const UNFOLDED_TEXT: usize = 120;

pub fn render(assessment: &Assessment<'_>, activity: &Activity) -> Markup {
    let audit = &assessment.audit;
    let receipt = audit.contents.as_ref().map(|contents| output::short(contents.delegation_id));
    html! {
        (PreEscaped(MARK))
        html lang="en" {
            head {
                meta charset="utf-8";
                meta http-equiv="Content-Security-Policy" content=(POLICY);
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (assessment.headline().0) ": drp audit report" }
                style { (PreEscaped(concat!(include_str!("../../../palette.css"), include_str!("page.css")))) }
            }
            body { main {
                p.kicker { "drp audit report" @if let Some(id) = receipt { " for receipt " code { (id) } } }
                (verdict(assessment))
                @if audit.fault.is_none() { (figures(audit, activity)) }
                @if let Some(receipt) = &audit.receipt {
                    (authorized(receipt.terms(), audit))
                    (sessions(audit))
                    (data_flow(audit))
                        (denials(activity))
                    (timeline(activity, audit.sessions.len() > 1))
                }
                (checked(assessment))
            } }
        }
    }
}

fn verdict(assessment: &Assessment<'_>) -> Markup {
    let (lead, sentence) = assessment.headline();
    let class = match assessment.verdict {
        Verdict::Verified if assessment.audit.caveats.is_empty() => "good",
        Verdict::Verified | Verdict::Undecidable => "doubtful",
        Verdict::NotAccepted | Verdict::Failed => "bad",
    };
    html! {
        header class=(class) {
            h1 { (lead) }
            p { (as_sentence(&sentence)) }
            @if assessment.audit.fault.is_some() && assessment.audit.receipt.is_some() {
                p { "What follows stops at that point. It is not the whole story, and may mislead." }
            }
            @if assessment.audit.fault.is_none() && assessment.audit.scope().undisclosed > 0 {
                p { "The scope was " (assessment.scope()) "." }
            }
            @if !assessment.audit.caveats.is_empty() {
                ul { @for (caveat, sentence) in &assessment.audit.caveats {
                    li {
                        b.label { (caveat) } " " (as_sentence(sentence)) " "
                        i { @if assessment.accepts(*caveat) { "Accepted." } @else { "Not accepted." } }
                    }
                } }
            }
        }
    }
}

fn figures(audit: &Audit, activity: &Activity) -> Markup {
    let denied = audit.sessions.iter().map(|session| session.denials).fold(0, u64::saturating_add);
    let allowed = |verb: &str| activity.allowed.get(verb).copied().unwrap_or(0);
    html! {
        ul.figures {
            @for (count, words) in [
                (audit.sessions.len() as u64, if audit.sessions.len() == 1 { "Session" } else { "Sessions" }),
                (allowed("write"), "Files written"),
                (allowed("delete"), "Files deleted"),
                (allowed("start"), "Programs started"),
                (allowed("connect"), "Peers reached"),
            ] { li { b { (count) } (words) } }
            li.denied[denied > 0] { b { (denied) } "Denials" }
        }
    }
}

fn authorized(terms: &Terms, audit: &Audit) -> Markup {
    let (scope, window) = (&terms.scope, terms.window);
    // Reading, which has the most entries and does the least, comes last.
    let mut grants: BTreeMap<(bool, Reverse<&str>), Vec<&str>> = BTreeMap::new();
    for entry in [&scope.reads, &scope.writes, &scope.deletes].into_iter().flatten() {
        let (resource, verb) = entry.rsplit_once(':').unwrap_or((entry, "use"));
        grants
            .entry((verb == "read", Reverse(verb)))
            .or_default()
            .push(resource.strip_prefix("file://").unwrap_or(resource));
    }
    let permits = audit.sessions.iter().flat_map(|session| &session.micro_receipts.signed);
    let once = Vec::from_iter(permits.map(|permit| permit.action.as_str()));
    let enforcers = Vec::from_iter(scope.accepted_enforcers().iter().map(|kind| kind.name()));
    let approved =
        audit.sessions.iter().flat_map(|session| &session.approvals.committed).map(|one| {
            let action = one.action.as_deref().unwrap_or("an action that is withheld");
            let by = one
                .approvers
                .as_ref()
                .map_or("the host's word".to_owned(), |names| names.join(" and "));
            format!("{action}, by {by}")
        });
    let approved = Vec::from_iter(approved);
    let all = |texts: &[String]| list(&Vec::from_iter(texts.iter().map(String::as_str)));
    html! {
        h2 { "What was authorized" }
        blockquote { @for line in terms.instructions.lines() { (printable(&line.replace('\t', "    "))) "\n" } }
        dl {
            dt { "When" } dd { (time(window.not_before)) " to " (time(window.not_after)) " UTC" }
            @if let Some(revocation) = &audit.revocation {
                dt { "Revoked" } dd { (time(revocation.revoked_at)) " UTC: " q { (printable(&revocation.reason)) } }
            }
            @for ((_, Reverse(verb)), resources) in &grants { dt { "May " (printable(verb)) } dd { (list(resources)) } }
            @if !scope.executes.is_empty() { dt { "May run, by content" } dd { (all(&scope.executes)) } }
            @if !once.is_empty() { dt { "Once each, by micro-receipt" } dd { (list(&once)) } }
            @if let Some(key) = &terms.delegatee { dt { "May delegate" } dd { "with the key " (key.thumbprint()) } }
            @if let Some(policy) = &terms.tools { dt { "Tool calls" } dd { (all(&tools::review(policy))) } }
            @if let Some(pinned) = &scope.approvals { dt { "Only with approval" } dd { (all(&approvals::review(pinned))) } }
            @if !approved.is_empty() { dt { "Approved, once each" } dd { (all(&approved)) } }
            dt { "Enforcers accepted" } dd { (enforcers.join(", ")) }
            dt { "Never" } dd { (all(&terms.boundaries)) }
            @if let Some(bytes) = terms.limits.memory_bytes { dt { "Memory" } dd { (bytes.get() >> 20) " MiB" } }
            @if let Some(count) = terms.limits.processes { dt { "Processes" } dd { (count) } }
        }
    }
}

fn list(texts: &[&str]) -> Markup {
    let items = |texts: &[&str]| html! { ul.rules { @for text in texts { li { code { (printable(text)) } } } } };
    let (shown, folded) =
        texts.split_at(if texts.len() > UNFOLDED { UNFOLDED / 2 } else { texts.len() });
    html! {
        (items(shown))
        @if !folded.is_empty() { details { summary { (folded.len()) " more" } (items(folded)) } }
    }
}

fn sessions(audit: &Audit) -> Markup {
    let end = |session: &Session| {
        html! {
            @match session.ending {
                None if audit.fault.is_some() => span.withheld { "not reached" },
                None => b.denied { "no signed end" },
                Some(ending) => {
                    (describe_cause(&ending))
                    @if ending.lost > 0 || ending.unitemized > 0 {
                        br;
                    b.denied { (ending.unitemized) " allowed, " (ending.lost) " denied not itemized" }
                    }
                }
            }
        }
    };
    html! {
        h2 { "Sessions" }
        (table(&["Session", "Launched (UTC)", "Command", "Allowed", "Denied", "Reads", "End"], html! {
            @for session in audit.sessions.iter().take(MAX_ROWS) { tr {
                td {
                    code { (printable(&session.session_id)) } br;
                    small { "user " (session.uid) ", " (printable(&session.platform)) ", " (session.enforcer) }
                }
                td.time { (time(session.started_at)) }
                td.wide {
                    (subject(session.command.as_ref().map(activity::command).as_deref()))
                    @if let Some(agent) = &session.agent {
                        br; small { (printable(&agent.id)) " " (printable(&agent.version)) }
                    }
                }
                td.number { (session.allowed) }
                td.number { (session.denials) }
                td.number { @if let Some(ending) = session.ending { (ending.reads) } }
                td { (end(session)) }
            } }
        }))
        @if audit.sessions.len() > MAX_ROWS { p.note { (audit.sessions.len() - MAX_ROWS) " more are in the bundle." } }
    }
}

fn data_flow(audit: &Audit) -> Markup {
    let of_session = |session: &'_ Session| {
        let disclosed =
            session.calls.flows.as_ref().and_then(|flows| Vec::<Flow>::deserialize(flows).ok());
        let withheld = || session.calls.sent.iter().map(|&level| (level, None, None)).collect();
        let rows: Vec<_> = disclosed.map_or_else(withheld, |flows| {
            flows
                .into_iter()
                .map(|flow| (flow.sensitivity, Some(flow.destination), Some(flow.count)))
                .collect()
        });
        Vec::from_iter(rows.into_iter().map(|row| (row, session.session_id.clone())))
    };
    let mut rows = Vec::from_iter(audit.sessions.iter().flat_map(of_session));
    rows.sort_by_key(|&((level, ..), _)| Reverse(level));
    html! {
        @if !rows.is_empty() {
            h2 { "Where data went" }
            p.note { "The arguments of tool calls that went ahead, as far as patterns could class them." }
            (table(&["Level", "Destination", "Times", "Session"], html! {
                @for ((level, destination, count), session) in rows.iter().take(MAX_ROWS) {
                    tr {
                        td { (level) }
                        td.wide { (subject(destination.as_deref())) }
                        td.number { @if let Some(count) = count { (count) } }
                        td { code { (printable(session)) } }
                    }
                }
            }))
            @if rows.len() > MAX_ROWS { p.note { (rows.len() - MAX_ROWS) " more are in the bundle." } }
        }
    }
}

fn denials(activity: &Activity) -> Markup {
    let mut rows = Vec::from_iter(&activity.denials);
    // What a boundary stopped comes first: the user had named it as off limits.
    rows.sort_by_key(|((.., reason), denied)| {
        (*reason != Some(Reason::ActionExplicitlyDenied), Reverse(denied.count))
    });
    html! {
        h2 { "Denials by resource" }
        @if rows.is_empty() && activity.probes == 0 { p { "No denial is among these entries." } }
        @if !rows.is_empty() {
            (table(&["Resource", "Attempt", "Why", "Times", "First (UTC)"], html! {
                @for ((resource, what, reason), denied) in rows { tr {
                    td.wide { (subject(resource.as_deref())) }
                    td { (printable(what)) }
                    td.why { (why(*reason)) }
                    td.number { (denied.count) }
                    td.time { (time(denied.first)) }
                } }
            }))
        }
        @if activity.probes > 0 {
            p.note { "The bundle also has " (counted(activity.probes, "denial")) " of harmless probes, such as of /proc." }
        }
        @if activity.other_denials > 0 {
            p.note { "This leaves out " (counted(activity.other_denials, "denial")) " of other resources." }
        }
    }
}

fn timeline(activity: &Activity, has_several_sessions: bool) -> Markup {
    let mut rows = Vec::from_iter(&activity.timeline);
    rows.sort_by_key(|row| row.at);
    html! {
        h2 { "Timeline" }
        p.note { "Each allowed action stands where it first happened. An allowed action may still have failed." }
        (table(&["Entry", "Time (UTC)", "Event", "Subject", "Times"], html! {
            @for row in rows {
                tr.milestone[row.tone == Tone::Milestone].refused[row.tone == Tone::Denied] {
                    td.number { (row.sequence) }
                    td.time {
                        (time(row.at))
                        @if let (Some(session), true) = (&row.session, has_several_sessions) {
                            br; small { (printable(session)) }
                        }
                    }
                    td.event {
                        @if row.tone == Tone::Denied { b.label { "denied" } " " }
                        (printable(&row.what))
                        @if row.is_degraded { " " b.label { "degraded" } }
                    }
                    td.wide {
                        (subject(row.subject.as_deref()))
                        @if row.reason.is_some() { br; small { (why(row.reason)) } }
                    }
                    td.number { @if row.count > 1 { (row.count) } }
                }
            }
        }))
        @if activity.omitted > 0 {
            p.note {
                "This shows the first " (MAX_ROWS) " events of each kind. "
                (activity.omitted) " more events were verified, and are in the bundle."
            }
        }
    }
}

fn checked(assessment: &Assessment<'_>) -> Markup {
    let layers = assessment.layers();
    html! {
        @if !layers.is_empty() {
            h2 { "What was checked" }
            dl { @for (layer, found) in &layers { dt { (layer) } dd { (printable(found)) } } }
        }
        p.note {
            "This page is not signed. The evidence is the bundle, which "
            code { "drpctl audit verify" } " checks against keys that come from outside it."
        }
    }
}

fn table(headings: &[&str], rows: Markup) -> Markup {
    let is_number =
        |heading: &str| matches!(heading, "Entry" | "Times" | "Allowed" | "Denied" | "Reads");
    html! {
        div.scroll { table {
            thead { tr { @for heading in headings { th.number[is_number(heading)] scope="col" { (heading) } } } }
            tbody { (rows) }
        } }
    }
}

fn subject(text: Option<&str>) -> Markup {
    let Some(text) = text.map(printable) else {
        return html! { span.withheld { "not disclosed" } };
    };
    match text.char_indices().nth(UNFOLDED_TEXT) {
        None => html! { code { (text) } },
        Some((end, _)) => {
            html! { details { summary { code { (text[..end]) } "..." } code { (text[end..]) } } }
        }
    }
}

fn why(reason: Option<Reason>) -> Markup {
    let Some(reason) = reason else { return html! {} };
    let words = match reason {
        Reason::ActionNotInScope => "not granted".to_owned(),
        Reason::ActionExplicitlyDenied => "forbidden by a boundary".to_owned(),
        Reason::ExecutionHashMismatch => "this program is not granted".to_owned(),
        other => other.to_string().to_lowercase().replace('_', " "),
    };
    html! { span title=(reason) { (words) } }
}

fn time(at: Timestamp) -> Markup {
    html! { time datetime=(format!("{at:.3}")) { (at.strftime("%F %T")) } }
}

fn as_sentence(text: &str) -> String {
    let mut sentence = printable(text) + ".";
    sentence.get_mut(..1).map(str::make_ascii_uppercase);
    sentence
}
