//! `drpctl request` and `drpctl approve`: one more action for a running session (section 6.3).

use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use drp_protocol::api::{Answer, Ask, Request, RequestState, SessionInfo};
use drp_protocol::micro::{self, MicroReceipt};
use drp_protocol::signed::Signed;
use drp_protocol::version::V1;
use jiff::{SignedDuration, Timestamp};

use crate::client::Daemon;
use crate::input::{self, KeyFlag};
use crate::output::{self, Format};
use crate::sessions::session_id;

const POLL: Duration = Duration::from_millis(250);
/// How long a session has to use a micro-receipt.
const LIFETIME: SignedDuration = SignedDuration::from_mins(5);

#[derive(clap::Args)]
pub struct RequestArguments {
    /// The action as `drpctl why` shows it, such as file:///etc/motd:read or tcp://example.com:443:connect
    action: String,
    /// Why, for the user
    #[arg(long, default_value = "", hide_default_value = true, value_name = "TEXT")]
    reason: String,
    /// The session [default: the one that this runs in, or else the last that you launched]
    #[arg(long, value_parser = session_id)]
    session: Option<String>,
    /// How long to wait for the answer
    #[arg(long, default_value = "10m", value_name = "DURATION", value_parser = input::duration)]
    wait: SignedDuration,
    /// Return once it is asked
    #[arg(long, conflicts_with = "wait")]
    no_wait: bool,
    #[command(flatten)]
    pub format: Format,
}

#[derive(clap::Args)]
pub struct ApproveArguments {
    /// The request [default: the only one that is waiting]
    request: Option<String>,
    #[command(flatten)]
    key: KeyFlag,
    /// List the requests that are waiting instead
    #[arg(long, conflicts_with_all = ["request", "decline", "yes"])]
    list: bool,
    /// Say no
    #[arg(long)]
    decline: bool,
    /// Sign without asking. The request must be named, since its agent can replace it
    #[arg(long, short, requires = "request", conflicts_with = "decline")]
    yes: bool,
    #[command(flatten)]
    format: Format,
}

pub fn request(daemon: &Daemon, arguments: &RequestArguments) -> Result<ExitCode> {
    let RequestArguments { action, reason, session, .. } = arguments;
    let ask = Ask {
        session: session.clone(),
        action: micro::parse(action)?.entry().to_string(),
        reason: reason.clone(),
    };
    let (mut request, start): (Request, _) = (daemon.post("/v1/requests", ask)?, Instant::now());
    let id = request.request_id.clone();
    output::aside(format_args!(
        "Asked. The user answers outside the session, with `drpctl approve {id}`."
    ));
    let is_open =
        |request: &Request| matches!(request.state, RequestState::Waiting | RequestState::Anchored);
    while !arguments.no_wait && is_open(&request) && start.elapsed() < arguments.wait.unsigned_abs()
    {
        std::thread::sleep(POLL);
        request = daemon.get(&format!("/v1/requests/{id}"))?;
    }
    arguments.format.report(&request, [outcome(&request)])?;
    Ok(match request.state {
        RequestState::Approved => ExitCode::SUCCESS,
        RequestState::Declined => ExitCode::FAILURE,
        _ if arguments.no_wait => ExitCode::SUCCESS,
        _ => crate::cli::CANNOT_TELL.into(),
    })
}

pub fn approve(daemon: &Daemon, arguments: &ApproveArguments) -> Result<()> {
    let sessions: Vec<SessionInfo> = daemon.get("/v1/sessions")?;
    let requests = sessions.iter().filter_map(|session| Some((session, session.request.as_ref()?)));
    let is_wanted = |request: &Request| {
        request.state == RequestState::Waiting
            && arguments.request.as_ref().is_none_or(|id| *id == request.request_id)
    };
    let waiting = Vec::from_iter(requests.filter(|(_, request)| is_wanted(request)));
    let listed = waiting.iter().map(|(_, request)| {
        format!("{}  session {}  {}", request.request_id, request.session_id, request.action)
    });
    let (session, request) = match waiting[..] {
        _ if arguments.list => {
            return arguments
                .format
                .report(Vec::from_iter(waiting.iter().map(|(_, request)| request)), listed);
        }
        [only] => only,
        [] => bail!("no such request is waiting; `drpctl approve --list` shows those that are"),
        _ => {
            listed.for_each(output::aside);
            bail!("several requests are waiting; name one")
        }
    };
    let micro_receipt =
        (!arguments.decline).then(|| sign(session, request, arguments)).transpose()?;
    let answered: Request =
        daemon.post(&format!("/v1/requests/{}", request.request_id), Answer { micro_receipt })?;
    arguments.format.report(&answered, [outcome(&answered)])
}

fn sign(
    session: &SessionInfo,
    request: &Request,
    arguments: &ApproveArguments,
) -> Result<Signed<MicroReceipt>> {
    let key = arguments.key.load()?;
    let lasting = match request.action.rsplit(':').next() {
        Some("run") => "It may start whatever program is at that path then, once.",
        Some("connect" | "listen") => "It may open one socket there, and keep that open.",
        Some("delete") => "It may remove that, once.",
        _ => "It may open or change that once, and keep it open.",
    };
    let mut lines = vec![
        format!(
            "Session {} ({}) was denied, and asks for:",
            session.session_id,
            output::command(&session.command)
        ),
        format!("  {}", request.action),
    ];
    lines.extend((!request.reason.is_empty()).then(|| {
        format!("The asker's own words, which nothing has checked: {:?}", request.reason)
    }));
    lines.push(format!("{lasting} That lapses after {LIFETIME:#}."));
    arguments.format.tell(lines)?;
    if !arguments.yes {
        input::confirm("Sign this micro-receipt?")?;
    }
    let body = MicroReceipt {
        version: V1,
        parent_receipt_hash: session.delegation_id,
        session_id: session.session_id.clone(),
        request_id: request.request_id.clone(),
        action: request.action.clone(),
        not_after: Timestamp::now().checked_add(LIFETIME)?,
    };
    Ok(Signed::new(body, &key)?)
}

fn outcome(Request { request_id, action, state, .. }: &Request) -> String {
    match state {
        RequestState::Approved => format!("Approved, for one use: {action}"),
        RequestState::Declined => format!("Declined: {action}"),
        RequestState::Waiting | RequestState::Anchored => {
            format!("Request {request_id} is waiting: {action}")
        }
    }
}
