//! The names of settings and subjects that both the service and its operator's commands use.

use drp_protocol::digest::Digest;

/// What the settings for enrolled keys begin with. A user's goes on with the key's thumbprint, and
/// a host's with the origin of its own log.
pub const USER: &str = "user:";
pub const HOST: &str = "host:";

/// A cascade can follow a revocation that had none.
pub fn revocation_subject(revokes: Digest, cascade: bool) -> String {
    format!("revocation:{revokes}:{cascade}")
}
