//! The server for one ceremony. It answers only this user's browser, at a secret path of
//! `localhost`, and takes an answer only from its own page.

use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context as _, Result, bail};
use axum::Router;
use axum::body::Bytes;
use axum::extract::{ConnectInfo, DefaultBodyLimit};
use axum::http::{HeaderMap, Method, StatusCode, Uri, header};
use axum::response::{IntoResponse as _, Response};
use drp_protocol::digest::Digest;
use drp_protocol::keys::random;
use drp_protocol::webauthn::{self, Audience, LOCALHOST};
use serde::de::DeserializeOwned;
use serde_json::Value;
use tokio::sync::{mpsc, watch};

use super::{page, peer};
use crate::output;
use crate::signing_summary::SigningSummary;

const CEREMONY_TIMEOUT: Duration = Duration::from_secs(600);
const MAX_ANSWER: usize = 64 << 10;

/// Judges what the page sends, given the challenge and the page's origin.
type Check<T> = Box<dyn Fn(&[u8], Digest, &Audience) -> Result<T, &'static str> + Send + Sync>;

struct Ceremony<T> {
    port: u16,
    secret: String,
    html: String,
    content_policy: String,
    challenge: Digest,
    check: Check<T>,
    /// `None` if the user cancels.
    outcome: mpsc::Sender<Option<T>>,
}

/// Serves the summary until the page has sent something that `check` accepts.
pub fn ceremony<A: DeserializeOwned, T: Send + 'static>(
    summary: &SigningSummary,
    options: Value,
    check: impl Fn(A, Digest, &Audience) -> Result<T, &'static str> + Send + Sync + 'static,
) -> Result<T> {
    let (listeners, port) = listen().context("cannot listen on localhost")?;
    let (nonce, (outcome, mut answered)) = (webauthn::encode(random::<16>()?), mpsc::channel(1));
    let ceremony = Arc::new(Ceremony {
        port,
        secret: hex::encode(random::<16>()?),
        html: page::render(summary, options, &nonce),
        content_policy: format!(
            "default-src 'none'; script-src 'nonce-{nonce}'; style-src 'nonce-{nonce}'; connect-src 'self'; \
             base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
        ),
        challenge: summary.digest,
        check: Box::new(move |body, challenge, audience| {
            check(
                serde_json::from_slice(body).map_err(|_| "the answer cannot be read")?,
                challenge,
                audience,
            )
        }),
        outcome,
    });
    open_browser(&format!("http://{LOCALHOST}:{port}/{}", ceremony.secret));
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let (stop, mut servers) = (watch::Sender::new(false), tokio::task::JoinSet::new());
        for listener in listeners {
            listener.set_nonblocking(true)?;
            let (own, ceremony, mut stopped) =
                (listener.local_addr()?, Arc::clone(&ceremony), stop.subscribe());
            let respond =
                async move |ConnectInfo(peer), method, uri, headers, body| match peer::is_own_user(
                    peer, own,
                ) {
                    true => ceremony.respond(&method, &uri, &headers, &body),
                    false => {
                        (StatusCode::FORBIDDEN, "This page is for another user.").into_response()
                    }
                };
            let router = Router::new().fallback(respond).layer(DefaultBodyLimit::max(MAX_ANSWER));
            let service = router.into_make_service_with_connect_info::<SocketAddr>();
            let server = axum::serve(tokio::net::TcpListener::from_std(listener)?, service);
            servers.spawn(
                server
                    .with_graceful_shutdown(async move { drop(stopped.changed().await) })
                    .into_future(),
            );
        }
        let outcome = tokio::time::timeout(CEREMONY_TIMEOUT, answered.recv()).await;
        // The page is still owed its reply.
        stop.send_replace(true);
        drop(tokio::time::timeout(Duration::from_secs(1), servers.join_all()).await);
        match outcome {
            Ok(Some(Some(accepted))) => Ok(accepted),
            Ok(_) => bail!("you cancelled"),
            Err(_) => {
                bail!("the page gave no answer in {} minutes", CEREMONY_TIMEOUT.as_secs() / 60)
            }
        }
    })
}

impl<T> Ceremony<T> {
    fn respond(&self, method: &Method, uri: &Uri, headers: &HeaderMap, body: &Bytes) -> Response {
        let (host, origin) =
            (format!("{LOCALHOST}:{}", self.port), format!("http://{LOCALHOST}:{}", self.port));
        let is = |name: &str, value: &str| headers.get(name).is_some_and(|given| given == value);
        // Digests are compared, so that the time that it takes says nothing about the secret.
        let knows_secret = Digest::of(uri.path()) == Digest::of(format!("/{}", self.secret));
        let is_from_elsewhere =
            is("sec-fetch-site", "cross-site") || is("sec-fetch-site", "same-site");
        let (status, kind, text) = match *method {
            _ if !is("host", &host) || !knows_secret || is_from_elsewhere => {
                (StatusCode::FORBIDDEN, "plain", "Open the address that drpctl printed.")
            }
            Method::GET => (StatusCode::OK, "html", self.html.as_str()),
            _ if !is("origin", &origin) => {
                (StatusCode::FORBIDDEN, "plain", "Only the page itself may answer.")
            }
            Method::DELETE => {
                drop(self.outcome.try_send(None));
                (StatusCode::OK, "plain", "Nothing was signed. You can close this page.")
            }
            _ => {
                let audience =
                    Audience { allowed_origins: Some(vec![origin]), ..Audience::localhost() };
                match (self.check)(body, self.challenge, &audience) {
                    Ok(accepted) => {
                        drop(self.outcome.try_send(Some(accepted)));
                        (
                            StatusCode::OK,
                            "plain",
                            "Done. The terminal says what came of it; you can close this page.",
                        )
                    }
                    Err(fault) => (StatusCode::BAD_REQUEST, "plain", fault),
                }
            }
        };
        let headers = [
            (header::CONTENT_TYPE, format!("text/{kind}; charset=utf-8")),
            (header::CONTENT_SECURITY_POLICY, self.content_policy.clone()),
            (header::CACHE_CONTROL, "no-store".to_owned()),
            (header::REFERRER_POLICY, "same-origin".to_owned()),
            (header::X_CONTENT_TYPE_OPTIONS, "nosniff".to_owned()),
            (
                header::HeaderName::from_static("cross-origin-opener-policy"),
                "same-origin".to_owned(),
            ),
        ];
        (status, headers, text.to_owned()).into_response()
    }
}

/// One port on both loopback addresses. If another user had it on either, the browser might take
/// their page for this one.
fn listen() -> io::Result<(Vec<TcpListener>, u16)> {
    for _ in 0..20 {
        let v4 = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        let port = v4.local_addr()?.port();
        match TcpListener::bind((Ipv6Addr::LOCALHOST, port)) {
            Err(error) if error.kind() == ErrorKind::AddrInUse => {}
            // Any other failure means that there is no IPv6.
            v6 => return Ok(([v4].into_iter().chain(v6).collect(), port)),
        }
    }
    Err(ErrorKind::AddrInUse.into())
}

fn open_browser(url: &str) {
    output::aside(format_args!("Open {url} to go on with your passkey."));
    let usual = if cfg!(target_os = "macos") { "open" } else { "xdg-open" };
    let mut browser = Command::new(std::env::var_os("BROWSER").unwrap_or(usual.into()));
    // Without one, the user has the address.
    drop(browser.arg(url).stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).spawn());
}
