//! The seven checks of section 6.1, in their order.
//!
//! Revocation, the signature and the time window are checked first, which gives a
//! [`VerifiedReceipt`]. Grants, boundaries and program hashes are checked for each action, by the
//! kernel or by [`Compiled::decide`](crate::compile::Compiled). Checking the instructions gives an
//! [`Authorization`], and only that can become a token.

use jiff::Timestamp;

use crate::delegation;
use crate::digest::Digest;
use crate::keys::PublicKey;
use crate::reason::{Reason, Refused};
use crate::receipt::Receipt;
use crate::revocation::Revocation;
use crate::text::excerpt;

/// What the checks need to know about the world.
pub struct Facts<'a> {
    /// The revocation that holds for the receipt, if the log holds one.
    pub revocation: Option<&'a Revocation>,
    /// The keys that may sign for the caller.
    pub trusted: &'a [PublicKey],
    /// The time.
    pub now: Timestamp,
}

/// A receipt that is not revoked, is signed by a trusted key, and is inside its window.
#[derive(Clone, Copy, Debug)]
pub struct VerifiedReceipt<'a>(&'a Receipt);

/// A [`VerifiedReceipt`] whose instructions are the ones about to be used.
#[derive(Clone, Copy, Debug)]
pub struct Authorization<'a>(&'a Receipt);

/// Refuses a receipt that has a revocation.
pub fn check_not_revoked(revocation: Option<&Revocation>) -> Result<(), Refused> {
    let Some(revocation) = revocation else { return Ok(()) };
    Err(Reason::ReceiptRevoked.because(format_args!(
        "the receipt was revoked at {} (\"{}\"); issue a new one",
        revocation.revoked_at,
        excerpt(&revocation.reason)
    )))
}

/// Checks revocation, the signatures and that the signer is trusted. It does not need the time.
pub fn authenticate(receipt: &Receipt, facts: &Facts<'_>) -> Result<(), Refused> {
    check_not_revoked(facts.revocation)?;

    delegation::check_signatures(receipt)?;
    if !facts.trusted.contains(receipt.user()) {
        return Err(Reason::UntrustedSigner.because(format_args!(
            "the receipt is signed by the key {}, which is not trusted here",
            receipt.user().thumbprint()
        )));
    }

    Ok(())
}

/// Checks a receipt that is about to be launched or delegated: [`verify_logged`], and then the limit
/// on its instructions.
pub fn verify<'a>(receipt: &'a Receipt, facts: &Facts<'_>) -> Result<VerifiedReceipt<'a>, Refused> {
    let verified = verify_logged(receipt, facts)?;
    receipt.check_size().map(|()| verified)
}

/// Checks revocation, the signatures, the time window, and that each delegation narrows its parent.
/// This is for audits, since earlier releases launched receipts with instructions of any length.
pub fn verify_logged<'a>(
    receipt: &'a Receipt,
    facts: &Facts<'_>,
) -> Result<VerifiedReceipt<'a>, Refused> {
    authenticate(receipt, facts)?;
    check_window(receipt, facts.now)?;
    for child in receipt.lineage() {
        child
            .parent()
            .map_or(Ok(()), |parent| delegation::check_narrows(parent.terms(), child.terms()))?;
    }
    Ok(VerifiedReceipt(receipt))
}

/// Refuses a receipt whose time window does not include `now`.
pub fn check_window(receipt: &Receipt, now: Timestamp) -> Result<(), Refused> {
    let window = receipt.terms().window;
    if now < window.not_before {
        return Err(Reason::ReceiptNotYetValid.because(format_args!(
            "the receipt is valid from {}, and it is now {:.0}; wait, or check the clocks",
            window.not_before, now
        )));
    }
    if now >= window.not_after {
        let message = format!("the receipt expired at {}; issue a new one", window.not_after);
        return Err(Reason::ReceiptExpired.because(message));
    }
    Ok(())
}

impl<'a> VerifiedReceipt<'a> {
    /// Checks that the `current` instructions are the signed ones. With none, the signed ones are used.
    pub fn authorize(self, current: Option<&str>) -> Result<Authorization<'a>, Refused> {
        let signed = self.0.terms().instructions.as_str();
        let cause = match current {
            _ if Digest::of(signed) != self.0.instruction_hash() => {
                "`instructionHash` is not the hash of `operatorInstructions`; issue a new receipt"
                    .to_owned()
            }
            Some(current) if current != signed => difference(signed, current),
            _ => return Ok(Authorization(self.0)),
        };
        Err(Reason::OperatorInstructionsMismatch.because(cause))
    }
}

impl Authorization<'_> {
    /// The receipt.
    pub fn receipt(&self) -> &Receipt {
        self.0
    }
}

fn difference(signed: &str, current: &str) -> String {
    let unix = |text: &str| text.replace("\r\n", "\n").replace('\r', "\n");
    let (signed, current) = (unix(signed), unix(current));
    let how = if signed == current {
        "only in their line endings (CRLF and LF)".to_owned()
    } else if signed.trim_end_matches('\n') == current.trim_end_matches('\n') {
        "only in the line endings after the last line".to_owned()
    } else if signed.trim_start_matches('\u{feff}') == current.trim_start_matches('\u{feff}') {
        "only in a byte-order mark".to_owned()
    } else {
        let same = signed.lines().zip(current.lines()).take_while(|(a, b)| a == b).count();
        // Escapes show what cannot be seen, such as a trailing space or another form of an accent.
        let line = |text: &str| {
            excerpt(&text.lines().nth(same).unwrap_or_default().escape_default().to_string())
        };
        format!(
            "from line {} on (\"{}\", where \"{}\" was signed)",
            same + 1,
            line(&current),
            line(&signed)
        )
    };
    format!(
        "the instructions differ from the signed ones {how}; leave out --instructions to use the \
         signed text, or issue a new receipt"
    )
}
