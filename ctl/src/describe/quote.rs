//! The verdict on a quote, for people and for programs.

use std::fmt::Display;
use std::process::ExitCode;

use anyhow::Result;
use drp_ledger::Attestation;
use drp_tee::{Claims, Error, Policy, Quote, Verifier, pin, snp};
use jiff::Timestamp;
use serde_json::{Value, json};

use crate::exit::CANNOT_TELL;
use crate::output::Format;

/// A quote, with the verdict on it.
pub struct Assessment<'a> {
    /// What it says, if it is genuine.
    claims: Option<Claims>,
    fault: Option<Error>,
    attestation: Option<&'a Attestation>,
    policy: &'a Policy,
    at: Timestamp,
}

/// What a quote must have been made for.
#[derive(Clone, Copy, Default)]
pub struct Purpose<'a> {
    pub report_data: Option<&'a [u8]>,
    pub attestation: Option<&'a Attestation>,
    pub nonce: Option<&'a [u8]>,
}

pub fn assess<'a>(
    quote: &Quote,
    verifier: &'a Verifier,
    purpose: Purpose<'a>,
    at: Timestamp,
) -> Assessment<'a> {
    let Purpose { report_data, attestation, nonce } = purpose;
    let claims = verifier.authenticate(quote, at);
    let outcome = claims.clone().and_then(|claims| {
        verifier.policy.check(&claims, report_data)?;
        attestation.map_or(Ok(()), |attestation| attestation.check_binding(&claims, nonce))
    });
    Assessment {
        claims: claims.ok(),
        fault: outcome.err(),
        attestation,
        policy: &verifier.policy,
        at,
    }
}

impl Assessment<'_> {
    /// Prints the verdict, and returns the exit status. In JSON it is added to `report`.
    pub fn print(&self, format: Format, mut report: Value) -> Result<ExitCode> {
        let (verdict, headline, status) = match (&self.fault, &self.claims) {
            (Some(fault), _) if fault.kind.is_undecidable() => {
                ("undecidable", format!("Cannot tell: {fault}."), CANNOT_TELL)
            }
            (Some(fault), _) => ("refused", format!("Refused: {fault}."), 1),
            (None, Some(claims)) if claims.is_hardware() => (
                "verified",
                format!("Verified: a genuine {} quote, as of {:.0}.", claims.platform, self.at),
                0,
            ),
            (None, _) => (
                "simulated",
                "SIMULATED: the quote is intact, and no hardware made it.".to_owned(),
                0,
            ),
        };
        let mut lines = vec![headline];
        lines.extend(self.claims.iter().flat_map(rows));
        if let Some(attestation) = self.attestation.filter(|_| self.fault.is_none()) {
            let acta = attestation.keys.acta.keys.iter().map(|key| row("Acta key", &key.kid));
            lines.extend(
                [
                    row("nonce", hex::encode(&attestation.nonce)),
                    row("drpd", &attestation.verifier_hash),
                    row("mrenclave", &attestation.mrenclave),
                    row("daemon key", attestation.keys.daemon_key.thumbprint()),
                    row("log key", json!(attestation.keys.log_key).as_str().unwrap_or_default()),
                ]
                .into_iter()
                .chain(acta),
            );
        }
        let shortfalls =
            self.claims.as_ref().map(|claims| shortfalls(claims, self.policy)).unwrap_or_default();
        lines.extend(shortfalls.clone());
        report["shortfalls"] = json!(shortfalls);
        report["valid"] = json!(self.fault.is_none());
        report["verdict"] = json!(verdict);
        report["reason"] = json!(self.fault.as_ref().map(|fault| fault.kind));
        report["message"] = json!(self.fault.as_ref().map(|fault| &fault.message));
        report["at"] = json!(self.at);
        report["claims"] = json!(self.claims);
        format.report(report, lines).map(|()| status.into())
    }
}

/// What a genuine quote that meets `policy` still does not show.
pub fn shortfalls(claims: &Claims, policy: &Policy) -> Vec<String> {
    let (is_hardware, is_snp) = (claims.is_hardware(), claims.platform == snp::PLATFORM);
    let all = [
        (
            !is_hardware,
            "The platform is SIMULATED, so all of this is the word of whoever has root on the host.",
        ),
        (
            is_snp && !claims.revocation_checked,
            "No CRL was given, so whether AMD has revoked a certificate was not checked.",
        ),
        (
            is_snp && policy.min_tcb.is_empty(),
            "The firmware may have known flaws: give --min-tcb, from AMD's security bulletins.",
        ),
        (
            is_hardware && !pin::names_the_software(claims, &[&policy.launch_measurement]),
            "The guest may run anything: compare its launch measurement with a known image's, by --measurement and --register.",
        ),
    ];
    all.into_iter()
        .filter(|(applies, _)| *applies)
        .map(|(_, sentence)| sentence.to_owned())
        .collect()
}

pub fn row(name: &str, value: impl Display) -> String {
    format!("  {name:<14}{value}")
}

fn rows(claims: &Claims) -> Vec<String> {
    let mut rows =
        vec![row("platform", claims.platform), row("signed by", claims.chain.join(" > "))];
    rows.extend(claims.launch_measurement.iter().map(|(name, value)| row(name, value)));
    rows.push(row("report data", hex::encode(&claims.report_data)));
    rows.extend(claims.is_hardware().then(|| row("TCB", claims.firmware())));
    rows
}
