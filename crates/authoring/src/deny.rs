//! Parsing `--deny`. A boundary that misses what the user meant fails silently, so whatever looks
//! like a mistake is refused or pointed out.

use std::net::IpAddr;
use std::path::Path;

use anyhow::{Result, ensure};
use drp_common::peer::Transport;
use drp_common::verdict::Operation::Listen;
use drp_protocol::scope::{Boundary, Endpoint, Resource};

use crate::{paths, peers};

pub fn boundaries(given: &Path) -> Result<Vec<Boundary>> {
    let text = given.to_string_lossy();
    let mut boundary: Boundary = if text.starts_with("deny:") {
        text.parse()?
    } else if text.contains("://") {
        let is_peer = ["tcp://", "udp://", "http://", "https://"]
            .iter()
            .any(|scheme| text.starts_with(scheme));
        ensure!(
            !peers::has_path(&text),
            "a boundary covers a whole host, so leave the URL's path out"
        );
        // With no port given, `Listen` guesses none. A boundary on one port would miss the others.
        let resource = if is_peer { peers::network(&text, Listen)? } else { text.to_string() };
        match format!("deny:*:{resource}").parse()? {
            Boundary { resource: Resource::File(glob), verb } => {
                Boundary { resource: Resource::File(glob.and_below()), verb }
            }
            other => other,
        }
    } else {
        return for_path(given, &text);
    };
    let Some(glob) = boundary.resource.path_mut() else { return Ok(vec![boundary]) };
    let (fixed, wild) = paths::fixed_part(glob);
    let names = paths::link_and_target(&fixed, wild);
    let with_name = |name| {
        let mut named = boundary.clone();
        *named.resource.path_mut()? = name;
        Some(named)
    };
    Ok(names.into_iter().filter_map(with_name).collect())
}

fn for_path(given: &Path, text: &str) -> Result<Vec<Boundary>> {
    if paths::absolute(given)?.symlink_metadata().is_err() {
        let is_address =
            text.split('/').next().is_some_and(|first| first.parse::<IpAddr>().is_ok());
        ensure!(
            !is_address && Endpoint::parse(Transport::Tcp, text).is_err(),
            "that looks like a peer, not a file; write it as tcp://HOST:PORT or tcp://HOST:*"
        );
        ensure!(
            !text.contains(['?', '[', '{']),
            "the only wildcards are `*` and `**`; give --deny once for each name"
        );
    }
    let globs = paths::denied(given)?.into_iter();
    Ok(globs.map(|glob| Boundary { resource: Resource::File(glob), verb: None }).collect())
}

pub fn caution(boundary: &Boundary) -> Option<String> {
    let problem = match &boundary.resource {
        Resource::Application { name, .. } if !name.contains("://") => {
            "is about an application, not a file, and holds only where one asks the daemon"
        }
        Resource::File(glob) => match paths::fixed_part(glob) {
            (fixed, _) if !fixed.exists() => "names a path that does not exist",
            (fixed, []) if fixed.is_dir() => {
                "covers that directory but not what is in it; add /** for that"
            }
            _ => return None,
        },
        _ => return None,
    };
    Some(format!("{boundary} {problem}."))
}
