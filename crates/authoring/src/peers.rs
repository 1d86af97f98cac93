//! From peers as people type them to the resources of a scope.

use std::os::unix::fs::FileTypeExt as _;
use std::path::Path;

use anyhow::{Context as _, Result, ensure};
use drp_common::verdict::Operation::{self, Connect, Listen};
use drp_protocol::scope::{Entry, Resource, is_host_name};

use crate::paths;

/// The schemes of URLs, with their ports.
const SCHEMES: [(&str, u16); 6] =
    [("https", 443), ("wss", 443), ("http", 80), ("ws", 80), ("ssh", 22), ("git", 9418)];

/// The entries for one value of `--connect` or `--listen`: `ssh-agent`, the path of a Unix socket, or peers with
/// commas between them.
pub fn entries(given: &str, operation: Operation) -> Result<Vec<Entry>> {
    let path = given.strip_prefix("unix://").unwrap_or(given);
    let is_socket = || Path::new(path).metadata().is_ok_and(|found| found.file_type().is_socket());
    let resources = if given == "ssh-agent" {
        let socket =
            paths::ssh_agent().context("no SSH agent is running: SSH_AUTH_SOCK is not set")?;
        vec![Resource::Unix(paths::literal(&socket)).to_string()]
    } else if ["/", "~", "./", "../"].iter().any(|start| path.starts_with(start)) {
        vec![Resource::Unix(paths::target(Path::new(path))?).to_string()]
    } else {
        ensure!(!is_socket(), "that is a socket here, and could be a host too; write ./{path}");
        given.split(',').map(|peer| network(peer.trim(), operation)).collect::<Result<_>>()?
    };
    resources
        .iter()
        .map(|resource| Ok(format!("{resource}:{}", operation.name()).parse()?))
        .collect()
}

/// Whether a URL names less than the whole host, which is what it is granted.
pub fn has_path(given: &str) -> bool {
    given.split(',').filter_map(split_url).any(|(_, _, path)| !matches!(path, "" | "/"))
}

/// The default port, the authority and the rest of a URL.
fn split_url(text: &str) -> Option<(u16, &str, &str)> {
    let (scheme, rest) = text.trim().split_once("://")?;
    let &(_, port) = SCHEMES.iter().find(|(known, _)| known.eq_ignore_ascii_case(scheme))?;
    let (authority, path) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
    Some((port, authority, path))
}

/// One peer, as `tcp://HOST:PORT` or `udp://HOST:PORT`. What cannot be mended is left for the parser of
/// entries to explain.
pub fn network(given: &str, operation: Operation) -> Result<String> {
    let (transport, authority, implied_port) = match (split_url(given), given.split_once("://")) {
        (Some((port, authority, _)), _) => {
            ("tcp", authority.rsplit('@').next().unwrap_or(authority), Some(port))
        }
        (None, Some((transport, rest))) => (transport, rest, None),
        (None, None) if operation == Listen && given.parse::<u16>().is_ok() => {
            return Ok(format!("tcp://localhost:{given}"));
        }
        (None, None) => ("tcp", given, None),
    };
    let (host, port) = match authority.rsplit_once(':').filter(|(_, port)| !port.contains(']')) {
        Some((host, port)) => (host, Some(port.to_owned())),
        None => (authority, None),
    };
    let host = in_ascii(host)?;
    // An address or `localhost` usually serves at some other port.
    let is_web_site = transport == "tcp"
        && operation == Connect
        && host.contains('.')
        && is_host_name(host.trim_start_matches("*."));
    let port = port.or(implied_port.or(is_web_site.then_some(443)).map(|port| port.to_string()));
    Ok(format!("{transport}://{host}{}", port.map(|port| format!(":{port}")).unwrap_or_default()))
}

/// A name as DNS has it: in Punycode, and with no final dot.
fn in_ascii(host: &str) -> Result<String> {
    let host = match host.is_ascii() {
        true => host.to_owned(),
        false => {
            idna::domain_to_ascii(host).ok().context("it is not a valid international name")?
        }
    };
    Ok(host.strip_suffix('.').unwrap_or(&host).to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn granted(given: &str, operation: Operation) -> Option<String> {
        let entries = entries(given, operation).ok()?;
        Some(Vec::from_iter(entries.iter().map(|entry| entry.resource.to_string())).join(" "))
    }

    #[test]
    fn what_is_unambiguous_is_taken_as_it_was_meant() {
        for (given, expected) in [
            ("api.example.com", "tcp://api.example.com:443"),
            (" API.Example.com. ", "tcp://api.example.com:443"),
            ("*.example.com", "tcp://*.example.com:443"),
            ("https://api.example.com/", "tcp://api.example.com:443"),
            ("HTTP://localhost:8000/v1?a", "tcp://localhost:8000"),
            ("http://[::1]", "tcp://[::1]:80"),
            ("ssh://git@example.com/a.git", "tcp://example.com:22"),
            ("a.example:443, b.example", "tcp://a.example:443 tcp://b.example:443"),
            ("bücher.example:8443", "tcp://xn--bcher-kva.example:8443"),
            ("*.Bücher.example。", "tcp://*.xn--bcher-kva.example:443"),
            ("10.0.0.0/8:*", "tcp://10.0.0.0/8:*"),
            ("udp://192.0.2.1:53", "udp://192.0.2.1:53"),
            ("/no/such,socket", "unix:///no/such,socket"),
        ] {
            assert_eq!(granted(given, Connect).as_deref(), Some(expected), "{given}");
        }
        assert_eq!(granted("3000", Listen).as_deref(), Some("tcp://localhost:3000"));
    }

    #[test]
    fn a_port_is_not_guessed_where_that_could_be_wrong() {
        for given in [
            "localhost",
            "db",
            "192.0.2.1",
            "[::1]",
            "*",
            "udp://a.example",
            "ftp://a.example",
            "a.example,",
            "443",
        ] {
            assert_eq!(granted(given, Connect), None, "{given}");
        }
        assert_eq!(granted("a.example", Listen), None);
    }
}
