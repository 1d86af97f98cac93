//! The HTTP client, for timestamp authorities, the vendors' services and remote MCP servers. It
//! follows no redirect, and trusts the system's roots.

#![forbid(unsafe_code)]

use std::sync::Arc;
use std::time::Duration;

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
    configuration(url).timeout_global(Some(timeout)).max_idle_connections(0).build().into()
}

/// One whose answers may take any time, and have any status.
pub fn streaming_client(url: &str) -> Agent {
    configuration(url)
        .timeout_connect(Some(Duration::from_secs(30)))
        .http_status_as_error(false)
        .build()
        .into()
}

fn configuration(url: &str) -> ConfigBuilder<AgentScope> {
    let of_system = url.starts_with("https:").then(rustls_native_certs::load_native_certs);
    let of_system = of_system.iter().flat_map(|found| &found.certs);
    #[expect(deprecated, reason = "it lacks post-quantum key exchange, as the manual says")]
    let tls = TlsConfig::builder()
        .unversioned_rustls_crypto_provider(Arc::new(rustls::crypto::ring::default_provider()))
        .root_certs(RootCerts::from(of_system.map(|der| Certificate::from_der(der).to_owned())));
    Agent::config_builder()
        .max_redirects(0)
        .user_agent(concat!("drp/", env!("CARGO_PKG_VERSION")))
        .tls_config(tls.build())
}
