//! Measurements, and the quotes that bind them to a platform (sections 7 and 11.3).
//!
//! | Step | Where |
//! |---|---|
//! | Measure the daemon and the model | [`binding`], [`model`] |
//! | Get a [`Quote`] over the measurement | [`device`], [`simulated`] |
//! | Get the vendor's [`Collateral`] for it | [`fetch`] |
//! | Learn its [`Claims`], offline | [`Verifier`], through [`snp`] and [`tdx`] |
//! | Hold those against a [`Policy`], and against a receipt | [`pin`] |

pub mod binding;
mod certificate_table;
mod claims;
mod collateral;
pub mod device;
mod error;
pub mod fetch;
pub mod model;
pub mod pin;
mod policy;
mod quote;
pub mod simulated;
pub mod snp;
pub mod tdx;
mod verifier;
mod x509;

pub use claims::{Claims, Registers, Versions};
pub use collateral::{Bytes, Collateral};
pub use error::{Error, Kind};
pub use policy::Policy;
pub use quote::{Hardware, Quote, Vendor};
pub use verifier::Verifier;
