//! The HTTP client, for timestamp authorities, the vendors' services, remote MCP servers and the
//! shared log. It follows no redirect, and trusts the system's roots unless it is given others.

#![forbid(unsafe_code)]

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject as _;
use ureq::config::ConfigBuilder;
use ureq::tls::{Certificate, RootCerts, TlsConfig};
use ureq::typestate::AgentScope;
pub use ureq::{Agent, http};

/// Whether `text` is an `http://` or `https://` address.
pub fn is_url(text: &str) -> bool {
    text.parse::<http::Uri>().is_ok_and(|url| matches!(url.scheme_str(), Some("http" | "https")))
}

/// A client for the service at `url`. It keeps no connection.
pub fn client(url: &str, timeout: Duration) -> Agent {
    configuration(&Roots::for_url(url))
        .timeout_global(Some(timeout))
        .max_idle_connections(0)
        .build()
        .into()
}

/// One whose answers may take any time, and have any status.
pub fn streaming_client(url: &str) -> Agent {
    configuration(&Roots::for_url(url))
        .timeout_connect(Some(Duration::from_secs(30)))
        .http_status_as_error(false)
        .build()
        .into()
}

/// One that keeps its connections, and takes any status. Each request must set its own time-out.
pub fn keeping_client(roots: &Roots) -> Agent {
    configuration(roots).http_status_as_error(false).build().into()
}

/// The certificates that a server's own must lead to.
#[derive(Clone, Debug, Default)]
pub struct Roots(pub Vec<CertificateDer<'static>>);

impl Roots {
    /// The system's.
    pub fn of_system() -> Self {
        Self(rustls_native_certs::load_native_certs().certs)
    }

    /// Those in a PEM file, if it has any.
    pub fn from_pem(text: &str) -> Option<Self> {
        let all: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(text.as_bytes()).collect();
        all.ok().filter(|all| !all.is_empty()).map(Self)
    }

    /// The system's, which are slow to read, if `url` needs any.
    pub fn for_url(url: &str) -> Self {
        if url.starts_with("https:") { Self::of_system() } else { Self::default() }
    }
}

/// Whether what is sent to `url` is encrypted, or stays on this machine.
pub fn is_private(url: &str) -> bool {
    let is_local = |host: &str| {
        let address = host.trim_matches(['[', ']']).parse::<IpAddr>();
        host == "localhost" || address.is_ok_and(|address| address.is_loopback())
    };
    let host = url.parse::<http::Uri>().ok().and_then(|url| url.host().map(str::to_owned));
    host.is_some_and(|host| {
        url.starts_with("https://") || (url.starts_with("http://") && is_local(&host))
    })
}

/// What TLS runs on.
#[expect(deprecated, reason = "it lacks post-quantum key exchange, as the manual says")]
pub fn cryptography() -> Arc<rustls::crypto::CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

fn configuration(Roots(roots): &Roots) -> ConfigBuilder<AgentScope> {
    let tls = TlsConfig::builder()
        .unversioned_rustls_crypto_provider(cryptography())
        .root_certs(RootCerts::from(roots.iter().map(|der| Certificate::from_der(der).to_owned())));
    Agent::config_builder()
        .max_redirects(0)
        .user_agent(concat!("drp/", env!("CARGO_PKG_VERSION")))
        .tls_config(tls.build())
}

#[cfg(test)]
mod tests {
    #[test]
    fn plain_http_is_private_only_on_loopback() {
        for url in
            ["https://log.test", "http://localhost:1", "http://127.0.0.2", "http://[::1]:1/a"]
        {
            assert!(super::is_private(url), "{url}");
        }
        for url in ["http://log.test", "http://localhost@log.test", "http://10.0.0.1", "log.test"] {
            assert!(!super::is_private(url), "{url}");
        }
    }
}
