//! Holding a receipt to one host, and to one model.

use std::path::PathBuf;

use anyhow::{Context as _, Result, ensure};
use drp_authoring::files;
use drp_protocol::keys::PublicKey;
use drp_protocol::model::Requirement;
use drp_protocol::receipt::TeeMeasurement;
use drp_tee::binding::NO_MODEL;
use jiff::Timestamp;

use crate::describe::quote::shortfalls;
use crate::flags::quote::{self, Hex, QuoteFlags};
use crate::input::{model, quotes};

#[derive(clap::Args)]
#[command(next_help_heading = "Host and model")]
pub struct PinFlags {
    /// Hold the receipt to the host that answered `drpctl attest --out FILE`
    #[arg(long, value_name = "FILE")]
    pin: Option<PathBuf>,
    /// The nonce that the attestation must answer
    #[arg(long, value_name = "HEX", value_parser = quote::nonce, requires = "pin")]
    nonce: Option<Hex>,
    #[command(flatten)]
    quotes: QuoteFlags,
    /// Hold the receipt to the model that this file describes, as it is now
    #[arg(long, value_name = "FILE")]
    model: Option<PathBuf>,
    /// Who must commit to the model before a launch [default: you]
    #[arg(long, value_name = "KEY.pub")]
    operator: Option<PathBuf>,
}

impl PinFlags {
    pub fn terms(
        &self,
        signer: &PublicKey,
        cautions: &mut Vec<String>,
    ) -> Result<(Option<TeeMeasurement>, Option<Requirement>)> {
        ensure!(
            self.pin.is_some() || self.quotes.is_unused(),
            "the flags for a quote need one; add --pin"
        );
        ensure!(
            self.pin.is_none() || self.operator.is_none() || self.model.is_some(),
            "a pinned measurement covers the model, so with --pin and --operator, add --model"
        );
        let verifier = self.quotes.verifier()?;
        let verify = |path: &PathBuf| {
            let attestation = quotes::attestation(path)?;

            let claims = attestation.verify(&verifier, self.nonce.as_deref(), Timestamp::now());
            anyhow::Ok((
                claims.with_context(|| format!("cannot pin {}", path.display()))?,
                attestation,
            ))
        };
        let host = self.pin.as_ref().map(verify).transpose()?;
        let operator = self.operator.as_deref().map(files::public_key).transpose()?;
        let expected =
            self.model.as_deref().map(model::measure).transpose()?.map(|measured| measured.state);

        if let Some((claims, _)) = &host {
            cautions.extend(shortfalls(claims, &verifier.policy));
            cautions.extend(self.nonce.is_none().then(|| {
                "Without --nonce, nothing shows that the attestation is fresh.".to_owned()
            }));
        }
        let model_hash = expected.as_ref().map_or(NO_MODEL.to_owned(), |state| state.hash().hex());
        let required = (operator.is_some() || expected.is_some()).then(|| Requirement {
            operator_key: operator.unwrap_or_else(|| signer.clone()),
            expected,
        });
        Ok((host.map(|(claims, attestation)| attestation.pin(&claims, &model_hash)), required))
    }
}
