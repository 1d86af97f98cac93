//! Following a launch from the vendor's root to its quote, and from that to the daemon's key, the
//! measurement and the model.

use drp_protocol::json;
use drp_protocol::keys::PublicKey;
use drp_protocol::model::State;
use drp_protocol::receipt::Receipt;
use drp_protocol::token::Token;
use drp_tee::binding::{Binding, Measurement, NO_MODEL};
use drp_tee::{Claims, Quote, Verifier, pin};
use jiff::Timestamp;
use serde::Serialize;
use serde_json::Value;

use super::Trust;
use super::fault::{Fault, Kind};
use super::time::is_after;
use crate::bundle::Launch;

/// What a launch's quote was found to vouch for.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Attested {
    /// What the quote says.
    pub quote: Claims,
    /// Whether the receipt or the auditor names the software that the guest must have booted, and
    /// no other daemon took the session over.
    pub is_pinned: bool,
    /// The model that was committed to, with the version that the user last accepted.
    pub model: Option<State>,
    /// Whether they did accept another version.
    pub reauthorized: bool,
}

/// `token` has been verified, and is that of entry `sequence`.
pub fn attest(
    launch: &Launch,
    token: &Token,
    sequence: u64,
    receipt: &Receipt,
    trust: &Trust,
) -> Result<Attested, Fault> {
    let invalid = |what: &str| Kind::TokenInvalid.of_entry(sequence, format_args!("has {what}"));
    let daemon_key = trust.host.daemon_key.thumbprint();
    let verifier =
        Verifier { simulator: Some(trust.host.simulator_key.clone()), ..trust.quotes.clone() };
    let verify = |quote: &Value, binding: Binding<'_>, made: Timestamp| {
        let quote = Quote::try_from(quote.clone()).map_err(|error| refused(sequence, &error))?;
        if quote.platform() != token.platform {
            return Err(invalid("a quote from another platform than it names"));
        }
        let at = verifier.time_for(&quote, made);
        verifier
            .verify(&quote, &binding.report_data(), at)
            .map_err(|error| refused(sequence, &error))
    };
    let Token { mrenclave, platform, session_id: session, .. } = token;
    let session_key = token
        .verifier_hash
        .as_ref()
        .and(token.session_public_key.as_ref())
        .map(PublicKey::thumbprint);
    let binding =
        Binding::Launch { mrenclave, receipt: receipt.id(), daemon_key, session, session_key };
    let claims = verify(&launch.quote, binding, token.issued_at)?;

    if token.model_evidence_hash
        != launch.model.as_ref().map(|evidence| json::digest(&json::value(evidence)))
    {
        return Err(invalid("another commitment to a model than its token names"));
    }
    let unauthorized =
        |how: String| Kind::Unauthorized.of_entry(sequence, format_args!("is a launch {how}"));
    let model = match &launch.model {
        None if receipt.terms().model.is_some() => {
            return Err(unauthorized(
                "with no commitment to a model, which the receipt requires".to_owned(),
            ));
        }
        None => None,
        Some(evidence) if is_after(evidence.committed.quoted_at, token.issued_at) => {
            return Err(unauthorized("from before its model was committed to".to_owned()));
        }
        Some(evidence) => {
            let committed = &evidence.committed;
            let binding =
                Binding::Commitment { commitment: committed.commitment.digest(), daemon_key };
            verify(&committed.quote, binding, committed.quoted_at)?;
            let state = evidence.verify(receipt);
            Some(state.map_err(|refused| {
                unauthorized(format!("with a model that was not signed for: {refused}"))
            })?)
        }
    };

    let model_hash =
        &launch.model.as_ref().map_or(NO_MODEL.to_owned(), |evidence| evidence.model_hash());
    let verifier_hash = token.verifier_hash.as_deref();
    let is_measured = match verifier_hash {
        Some(verifier_hash) => {
            Measurement { platform, verifier_hash, model_hash }.mrenclave() == *mrenclave
        }
        None => model.is_none() && !claims.is_hardware(),
    };
    if !is_measured {
        return Err(invalid("a measurement that is not of its platform, daemon and model"));
    }
    let mut pins = vec![&trust.quotes.policy.launch_measurement];
    if let Some(pinned) = receipt.tee_measurement() {
        let host = pin::Host { claims: &claims, verifier_hash, model_hash, mrenclave, daemon_key };
        pin::check(pinned, &host).map_err(|mismatch| {
            Kind::MeasurementMismatch
                .of_entry(sequence, format_args!("is from another host: {mismatch}"))
        })?;
        pins.push(&pinned.launch_measurement);
    }
    Ok(Attested {
        is_pinned: pin::names_the_software(&claims, &pins),
        quote: claims,
        model,
        reauthorized: launch
            .model
            .as_ref()
            .is_some_and(|evidence| evidence.reauthorization.is_some()),
    })
}

fn refused(sequence: u64, error: &drp_tee::Error) -> Fault {
    let kind = match error.kind {
        kind if kind.is_undecidable() => Kind::Unverifiable,
        drp_tee::Kind::MeasurementMismatch => Kind::MeasurementMismatch,
        _ => Kind::QuoteInvalid,
    };
    kind.of_entry(sequence, format_args!("has a quote that is not accepted: {error}"))
}
