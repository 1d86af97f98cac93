//! The operator's commitment (section 7.1), and the user's reauthorization (section 7.2).

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{MAX_NAME, State};
use crate::digest::Digest;
use crate::reason::{Reason, Refused};
use crate::receipt::Receipt;
use crate::signed::Signed;
use crate::version::V1;

/// What follows when only the model's version has changed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum UpdatePolicy {
    /// The same as for a substitution.
    Block,
    /// Nothing is launched until the user accepts the new version.
    #[default]
    Reauthorize,
}

/// The body of a commitment. The operator signs it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Commitment {
    /// The format.
    pub version: V1,
    /// The one receipt that it is for.
    pub receipt_hash: Digest,
    /// What will run.
    pub model: State,
    /// [`State::measurement`].
    pub model_measurement: Digest,
    /// What follows a provider's update.
    pub provider_update_policy: UpdatePolicy,
    /// When the operator signed.
    pub committed_at: Timestamp,
}

impl Commitment {
    /// A commitment to `model` under `receipt`.
    pub fn new(receipt: Digest, model: State, policy: UpdatePolicy, now: Timestamp) -> Self {
        Self {
            version: V1,
            receipt_hash: receipt,
            model_measurement: model.measurement(receipt),
            model,
            provider_update_policy: policy,
            committed_at: now,
        }
    }

    /// The body, if the receipt's operator signed it for that receipt.
    pub fn verify<'a>(signed: &'a Signed<Self>, receipt: &Receipt) -> Result<&'a Self, Refused> {
        let (required, operator) = (receipt.terms().model.as_ref(), receipt.operator());
        let invalid = |cause: String| Err(Reason::InvalidCommitment.because(cause));
        let Some(body) = signed.verify(operator) else {
            let key = operator.thumbprint();
            return invalid(format!(
                "only the receipt's operator ({key}) can commit; name that key with --key"
            ));
        };
        let (model, expected) =
            (&body.model, required.and_then(|required| required.expected.as_ref()));
        let changes = expected.map(|expected| expected.changes(model)).unwrap_or_default();
        let pinned = receipt.terms().tee.as_ref().and_then(|pinned| pinned.model_hash.as_ref());
        if body.receipt_hash != receipt.id()
            || body.model_measurement != model.measurement(receipt.id())
        {
            invalid("it was made for another receipt or model; commit again".to_owned())
        } else if model.model_id.len().max(model.model_version.len()) > MAX_NAME {
            invalid(format!("the model's id or version is longer than {MAX_NAME} bytes"))
        } else if !changes.is_empty() {
            invalid(format!(
                "the model differs in its {changes} from the one that the user signed for; restore it, or issue a new receipt"
            ))
        } else if pinned.is_some_and(|pinned| *pinned != model.hash().hex()) {
            invalid("the receipt pins another modelHash; issue one with --model".to_owned())
        } else {
            Ok(body)
        }
    }
}

/// A commitment that the host has quoted.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Committed {
    /// What the operator signed.
    pub commitment: Signed<Commitment>,
    /// The quote over it.
    pub quote: Value,
    /// When that was made.
    pub quoted_at: Timestamp,
}

/// The body of a reauthorization. The user who signed the receipt signs it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Reauthorization {
    /// The format.
    pub version: V1,
    /// The digest of the signed commitment.
    pub reauthorizes: Digest,
    /// The position in the log of the drift that it answers, so that it cannot answer a later one.
    pub drift: u64,
    /// The version that is accepted in place of the one before.
    pub model_version: String,
    /// When the user signed.
    pub reauthorized_at: Timestamp,
}

impl Reauthorization {
    /// The body, if the receipt's signer made it for this commitment, whose policy allows one.
    pub fn verify<'a>(
        signed: &'a Signed<Self>,
        commitment: &Signed<Commitment>,
        receipt: &Receipt,
    ) -> Result<&'a Self, Refused> {
        let cause = match signed.verify(receipt.user()) {
            None => format!(
                "only the key that signed the receipt ({}) can reauthorize; name that key with --key",
                receipt.user().thumbprint()
            ),
            Some(body) if body.reauthorizes != commitment.digest() => {
                "it is for another commitment".to_owned()
            }
            Some(_) if commitment.unverified().provider_update_policy == UpdatePolicy::Block => {
                "the commitment's policy is `block`; issue a new receipt".to_owned()
            }
            Some(body) => return Ok(body),
        };
        Err(Reason::InvalidReauthorization.because(cause))
    }
}

/// What a launch rests on. The token has its digest.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Evidence {
    /// The receipt's commitment.
    pub committed: Committed,
    /// The user's last reauthorization.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reauthorization: Option<Signed<Reauthorization>>,
}

impl Evidence {
    /// The state that a launch must be measured as, if the operator and the user signed for it.
    pub fn verify(&self, receipt: &Receipt) -> Result<State, Refused> {
        let commitment = &self.committed.commitment;
        let mut state = Commitment::verify(commitment, receipt)?.model.clone();
        if let Some(signed) = &self.reauthorization {
            state
                .model_version
                .clone_from(&Reauthorization::verify(signed, commitment, receipt)?.model_version);
        }
        Ok(state)
    }

    /// The `modelHash` in hex. It stays that of the commitment after a reauthorization, or a
    /// receipt that pins it could never be reauthorized.
    pub fn model_hash(&self) -> String {
        self.committed.commitment.unverified().model.hash().hex()
    }
}
