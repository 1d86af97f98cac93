//! The client for timestamp authorities and the vendors' services. What they answer is signed, and
//! is believed for that alone. TLS only keeps the questions private.

#![forbid(unsafe_code)]

use std::sync::Arc;
use std::time::Duration;

pub use ureq::Agent;
use ureq::tls::{Certificate, RootCerts, TlsConfig};

/// Whether `text` is an `http://` or `https://` address.
pub fn is_url(text: &str) -> bool {
    text.parse::<ureq::http::Uri>()
        .is_ok_and(|url| matches!(url.scheme_str(), Some("http" | "https")))
}

/// A client for the service at `url`. It follows no redirect, and keeps no connection.
pub fn client(url: &str, timeout: Duration) -> Agent {
    let of_system = url.starts_with("https:").then(rustls_native_certs::load_native_certs);
    let of_system = of_system.iter().flat_map(|found| &found.certs);
    #[expect(deprecated, reason = "it lacks post-quantum key exchange, and no secret is sent")]
    let tls = TlsConfig::builder()
        .unversioned_rustls_crypto_provider(Arc::new(rustls::crypto::ring::default_provider()))
        .root_certs(RootCerts::from(of_system.map(|der| Certificate::from_der(der).to_owned())));
    Agent::config_builder()
        .timeout_global(Some(timeout))
        .max_redirects(0)
        .max_idle_connections(0)
        .user_agent(concat!("drp/", env!("CARGO_PKG_VERSION")))
        .tls_config(tls.build())
        .build()
        .into()
}
