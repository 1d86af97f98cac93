//! An approver's answer under a policy: on the host, or through files from another machine.

use std::path::Path;

use anyhow::{Context as _, Result, anyhow, ensure};
use drp_client::Daemon;
use drp_protocol::api::{Dossier, Poll};
use drp_protocol::ep::{Answer, Mandate, State};
use drp_protocol::json;
use drp_protocol::version::V1;
use jiff::Timestamp;
use serde_json::json;

use super::arguments::Arguments;
use crate::approver::Approver;
use crate::flags::parse::request_id;
use crate::output::Format;
use crate::signing_summary::SigningSummary;
use crate::{input, save};

pub fn answer(daemon: &Daemon, id: &str, arguments: &Arguments) -> Result<()> {
    present(daemon, &sign(&daemon.approval_request(id)?, arguments)?, arguments.format)
}

pub fn export(daemon: &Daemon, id: &str, file: &Path, format: Format) -> Result<()> {
    let dossier: Dossier = daemon.approval_request(id)?;
    save::record(file, &dossier, 0o600)?;
    let file = file.display();
    format.report(
        json!({"requestId": id, "file": file.to_string()}),
        [format!("Wrote the request to {file}. An approver answers it with `drpctl approve --file FILE --out ANSWER`.")],
    )
}

pub fn answer_file(file: &Path, out: &Path, arguments: &Arguments) -> Result<()> {
    save::check_unused(out)?;
    let answer =
        sign(&input::record(file, "request", "`drpctl approve --export` writes one")?, arguments)?;
    save::record(out, &answer, 0o600)?;
    let out = out.display();
    arguments.format.report(
        json!({"requestId": answer.request_id, "file": out.to_string()}),
        [format!(
            "Wrote the answer to {out}. On the host, `drpctl approve --import FILE` hands it in."
        )],
    )
}

pub fn import(daemon: &Daemon, file: &Path, format: Format) -> Result<()> {
    present(daemon, &input::record(file, "answer", "`drpctl approve --file` writes one")?, format)
}

fn present(daemon: &Daemon, answer: &Answer, format: Format) -> Result<()> {
    let poll: Poll = daemon.answer_approval_request(
        &request_id(&answer.request_id).map_err(|fault| anyhow!(fault))?,
        answer,
    )?;
    let Poll { action, signed_by, required_approvals, .. } = &poll;
    let line = match poll.state {
        State::Approved | State::Committed => format!("Approved, for one use: {action}"),
        State::Denied => format!("Denied: {action}"),
        State::Expired => format!("The request has expired; `drpctl log` says why: {action}"),
        State::Requested | State::PartiallyApproved => {
            format!("{} of {required_approvals} have approved: {action}", signed_by.len())
        }
    };
    format.report(&poll, [line])
}

fn sign(
    Dossier { request, policy, directory, .. }: &Dossier,
    arguments: &Arguments,
) -> Result<Answer> {
    request.check(policy).map_err(|fault| anyhow!("the request is not shown: {fault}"))?;
    ensure!(Timestamp::now() <= request.expires_at, "the request lapsed at {}", request.expires_at);
    let approver = Approver::load(&arguments.key, directory)?;
    let read = |file: &Path| input::record(file, "mandate", "`drpctl ep delegate` writes one");
    let mandates: Vec<Mandate> =
        arguments.mandate.iter().map(|file| read(file.as_path())).collect::<Result<_>>()?;
    let mut principals = mandates.iter().map(|one| one.grant.principal.as_str());
    let principal = principals.find(|&name| mandates.iter().all(|one| one.grant.delegate != name));

    let context =
        request.context(&approver.id, principal, arguments.decline).with_context(|| {
            format!(
                "{} is not among those who are asked: {}",
                principal.unwrap_or(&approver.id),
                request.approvers.join(", ")
            )
        })?;
    let summary = SigningSummary::of_approval(&context, &json::value(&request.action), policy);
    let summary = summary.context("the request is not shown, since its hashes do not match")?;
    arguments.format.tell(summary.lines())?;
    let signoff = approver.sign(&summary, arguments.yes)?;
    Ok(Answer { version: V1, request_id: request.request_id.clone(), context, signoff, mandates })
}
