//! Measuring and quoting a launch, and holding the result against what the receipt pins.

use drp_protocol::json;
use drp_protocol::keys::PublicKey;
use drp_protocol::model::Evidence;
use drp_protocol::reason::{Reason, Refused};
use drp_protocol::receipt::Receipt;
use drp_tee::binding::{Binding, NO_MODEL};
use drp_tee::{Policy, pin};
use serde_json::Value;

use crate::daemon::Daemon;
use crate::errors::internal;

pub struct Quoted {
    pub mrenclave: String,
    pub quote: Value,
    /// Why no auditor will accept it.
    pub warning: Option<String>,
}

pub fn quote(
    daemon: &Daemon,
    receipt: &Receipt,
    session: &str,
    session_key: &PublicKey,
    model: Option<&Evidence>,
) -> Result<Quoted, Refused> {
    let identity = &daemon.identity;
    if model.is_some_and(|model| model.committed.quote["platform"] != identity.platform()) {
        return Err(Reason::TeeMeasurementMismatch.because(
            "the commitment to the model was quoted on another platform; issue a new receipt",
        ));
    }
    let model_hash = &model.map_or(NO_MODEL.to_owned(), Evidence::model_hash);
    let (mrenclave, daemon_key) = (identity.mrenclave(model_hash), identity.thumbprint);
    let binding = Binding::Launch {
        mrenclave: &mrenclave,
        receipt: receipt.id(),
        daemon_key,
        session,
        session_key: Some(session_key.thumbprint()),
    };
    let quote = identity.platform.quote(&binding.report_data())?;
    let claims = &quote.unverified().map_err(internal)?;

    if let Some(pinned) = receipt.tee_measurement() {
        let verifier_hash = Some(identity.verifier_hash.as_str());
        let host =
            pin::Host { claims, verifier_hash, model_hash, mrenclave: &mrenclave, daemon_key };
        pin::check(pinned, &host).map_err(|mismatch| {
            Reason::TeeMeasurementMismatch.because(format_args!(
                "{mismatch}; launch on the host that it was issued for, or issue a new one"
            ))
        })?;
    }
    let warning = match Policy::default().check(claims, None) {
        Err(error) if receipt.tee_measurement().is_some() || daemon.config.is_production() => {
            return Err(Reason::TeeMeasurementMismatch.because(error));
        }
        outcome => outcome.err().map(|error| format!("no audit will accept this session: {error}")),
    };
    Ok(Quoted { mrenclave, quote: json::value(quote), warning })
}
