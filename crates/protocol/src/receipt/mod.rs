//! The Delegation Receipt (sections 4.1 and 4.2).

pub(crate) mod depth;
mod scope;

use std::collections::BTreeMap;
use std::num::{NonZeroU32, NonZeroU64};

use jiff::Timestamp;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use self::depth::check_depth;
pub use self::scope::Scope;
use crate::digest::Digest;
use crate::json;
use crate::keys::{KeyError, PublicKey, SigningKey};
use crate::model_state::Requirement;
use crate::reason::{Reason, Refused};
use crate::text::excerpt;
use crate::tool_policy::ToolPolicy;
use crate::version::V1;

/// The longest instructions of a new receipt, in bytes.
pub const MAX_INSTRUCTIONS: usize = 1 << 20;

/// The `timeWindow` member.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct TimeWindow {
    /// The first moment inside the window.
    pub not_before: Timestamp,
    /// The first moment after it.
    pub not_after: Timestamp,
}

/// The `teeMeasurement` member (section 11.3). A member that is not known might pin something that
/// would go unchecked, so it is refused.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct TeeMeasurement {
    /// The `mrenclave` that the host must have, in hex.
    pub expected_mrenclave: String,
    /// The platform that went into it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub platform: Option<String>,
    /// The digest of `drpd` that went into it, in hex.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub verifier_hash: Option<String>,
    /// The digest of the model state that went into it, in hex.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub model_hash: Option<String>,
    /// The registers that the hardware's quote must have, by name.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub launch_measurement: BTreeMap<String, String>,
    /// The thumbprint of the key that the daemon must have.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub daemon_key: Option<Digest>,
    /// When the measurement was taken. It is not checked.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub enforced_at: Option<String>,
}

/// The `limits` member. A limit that is not known would go unenforced, so it is refused.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Limits {
    /// The most memory that a session may use.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub memory_bytes: Option<NonZeroU64>,
    /// The most processes and threads that it may have.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub processes: Option<NonZeroU32>,
}

/// What a user is asked to sign.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Terms {
    /// What is granted.
    pub scope: Scope,
    /// What is denied whatever is granted.
    pub boundaries: Vec<String>,
    /// When.
    pub window: TimeWindow,
    /// What the agent is told to do.
    pub instructions: String,
    /// What each session may consume.
    pub limits: Limits,
    /// The directory that a session is given as `TMPDIR`. Naming it grants nothing.
    pub temporary_directory: Option<String>,
    /// What the host must be.
    pub tee: Option<TeeMeasurement>,
    /// Who commits to the model state, and perhaps to what.
    pub model: Option<Requirement>,
    /// The key that may sign narrower receipts under this one.
    pub delegatee: Option<PublicKey>,
    /// What is asked of an application's actions, beyond the scope.
    pub tools: Option<ToolPolicy>,
}

impl Terms {
    /// Refuses instructions that are longer than [`MAX_INSTRUCTIONS`].
    pub fn check_size(&self) -> Result<(), Refused> {
        let length = self.instructions.len();
        if length <= MAX_INSTRUCTIONS {
            return Ok(());
        }
        Err(Reason::MalformedReceipt.because(format_args!(
            "the instructions have {length} bytes, and the limit is {} MiB; issue a receipt with \
             shorter ones, and put the rest in a file that it lets the agent read",
            MAX_INSTRUCTIONS >> 20
        )))
    }

    /// Signs the terms if they pass [`Self::check_size`], and returns the receipt's JSON.
    pub fn sign(&self, key: &SigningKey) -> Result<Value, KeyError> {
        self.check_size().map_err(|refused| KeyError::Unsignable(refused.message))?;
        sign_body(self.body(&key.public()), key)
    }

    /// The body of a receipt with these terms, to which further members may be added.
    pub fn body(&self, signer: &PublicKey) -> Value {
        let mut body = json!({
            "version": V1,
            "scope": self.scope,
            "boundaries": self.boundaries,
            "timeWindow": self.window,
            "instructionHash": Digest::of(&self.instructions),
            "operatorInstructions": self.instructions,
            "signerPublicKey": signer,
        });
        if self.limits != Limits::default() {
            body["limits"] = json!(self.limits);
        }
        if let Some(directory) = &self.temporary_directory {
            body["temporaryDirectory"] = json!(directory);
        }
        if let Some(pinned) = &self.tee {
            body["teeMeasurement"] = json!(pinned);
        }
        if let Some(required) = &self.model {
            body["modelState"] = json!(required);
        }
        if let Some(key) = &self.delegatee {
            body["delegateeKey"] = json!(key);
        }
        if let Some(policy) = &self.tools {
            body["toolPolicy"] = json!(policy);
        }
        body
    }
}

/// Adds `delegationId` and `signature` to the body of a receipt, without checking the body.
pub fn sign_body(body: Value, key: &SigningKey) -> Result<Value, KeyError> {
    let signature = key.sign(json::canonical(&body).as_bytes())?;
    Ok(seal(body, signature))
}

/// The same with a signature that was made elsewhere.
pub fn seal(mut body: Value, signature: String) -> Value {
    body["delegationId"] = json::digest(&body).to_string().into();
    body["signature"] = signature.into();
    body
}

/// A receipt that is well formed. Nothing in it can be believed until it has been through
/// [`verify`](crate::verify).
#[derive(Clone, Debug)]
pub struct Receipt {
    /// The digest of the body, which is the receipt's true id.
    id: Digest,
    claimed_id: Digest,
    signature: String,
    /// Every member but `delegationId` and `signature`, known or not.
    body: Value,
    terms: Terms,
    instruction_hash: Digest,
    signer: PublicKey,
    parent: Option<Box<Receipt>>,
}

impl Receipt {
    /// Parses a receipt's JSON.
    pub fn parse(text: &str) -> Result<Self, Refused> {
        let malformed = |cause: String| {
            Reason::MalformedReceipt.because(format_args!("the receipt cannot be read: {cause}"))
        };
        let body = json::parse(text).map_err(|error| malformed(error.to_string()))?;
        check_depth(body["depth"].as_u64().unwrap_or(0))?;
        Self::read(body).map_err(malformed)
    }

    fn read(mut body: Value) -> Result<Self, String> {
        if body.get("version").is_none() {
            return Err(other_format(&body).to_owned());
        }
        let V1 = member(&body, "version")?;
        let (claimed_id, signature) = (member(&body, "delegationId")?, member(&body, "signature")?);
        if let Some(members) = body.as_object_mut() {
            members.retain(|name, _| name != "delegationId" && name != "signature");
        }
        let terms = Terms {
            scope: member(&body, "scope")?,
            boundaries: member(&body, "boundaries")?,
            window: member(&body, "timeWindow")?,
            instructions: member(&body, "operatorInstructions")?,
            limits: optional(&body, "limits")?.unwrap_or_default(),
            temporary_directory: optional(&body, "temporaryDirectory")?,
            tee: optional(&body, "teeMeasurement")?,
            model: optional(&body, "modelState")?,
            delegatee: optional(&body, "delegateeKey")?,
            tools: optional(&body, "toolPolicy")?,
        };
        if terms.boundaries.is_empty() {
            return Err("`boundaries` is empty; a receipt needs at least one".to_owned());
        }
        if terms.window.not_after <= terms.window.not_before {
            return Err("`timeWindow` does not end after it begins".to_owned());
        }
        Ok(Self {
            id: json::digest(&body),
            claimed_id,
            signature,
            terms,
            instruction_hash: member(&body, "instructionHash")?,
            signer: member(&body, "signerPublicKey")?,
            parent: Self::read_parent(&body)?.map(Box::new),
            body,
        })
    }

    /// A delegated receipt holds its parent, and so the whole chain.
    fn read_parent(body: &Value) -> Result<Option<Self>, String> {
        let (depth, id): (u64, Option<Digest>) =
            (optional(body, "depth")?.unwrap_or(0), optional(body, "parentReceiptId")?);
        let parent = match body.get("parentReceipt") {
            None if depth == 0 && id.is_none() => return Ok(None),
            Some(parent) if parent["depth"].as_u64().unwrap_or(0).checked_add(1) == Some(depth) => {
                parent
            }
            _ => {
                return Err(
                    "it needs `parentReceipt`, and a `depth` of one more than that has".to_owned()
                );
            }
        };
        let parent =
            Self::read(parent.clone()).map_err(|cause| format!("in `parentReceipt`, {cause}"))?;
        if id != Some(parent.claimed_id) {
            return Err("`parentReceiptId` is not the id of `parentReceipt`".to_owned());
        }
        Ok(Some(parent))
    }

    /// Applies [`Terms::check_size`] to this receipt and its ancestors. [`Self::parse`] does not,
    /// so that a larger receipt that is already in a log can still be audited and revoked.
    pub fn check_size(&self) -> Result<(), Refused> {
        self.lineage().try_for_each(|receipt| receipt.terms.check_size())
    }

    /// The receipt that this one is delegated under.
    pub fn parent(&self) -> Option<&Self> {
        self.parent.as_deref()
    }

    /// This receipt, its parent, and so on up to the one that a user signed.
    pub fn lineage(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |receipt| receipt.parent())
    }

    /// The key that signed the last of those.
    pub fn user(&self) -> &PublicKey {
        &self.lineage().last().unwrap_or(self).signer
    }

    /// The digest of the body.
    pub fn id(&self) -> Digest {
        self.id
    }

    /// The `delegationId` member. It is [`Self::id`] unless the receipt was altered.
    pub fn claimed_id(&self) -> Digest {
        self.claimed_id
    }

    /// Scope, boundaries, window and instructions.
    pub fn terms(&self) -> &Terms {
        &self.terms
    }

    /// The `instructionHash` member.
    pub fn instruction_hash(&self) -> Digest {
        self.instruction_hash
    }

    /// The key that the receipt says signed it. Alone, it proves nothing.
    pub fn signer(&self) -> &PublicKey {
        &self.signer
    }

    /// The key that may commit to a model state: the one that the receipt names, or the user's.
    pub fn operator(&self) -> &PublicKey {
        self.terms.model.as_ref().map_or(self.user(), |required| &required.operator_key)
    }

    /// The `teeMeasurement` member.
    pub fn tee_measurement(&self) -> Option<&TeeMeasurement> {
        self.terms.tee.as_ref()
    }

    /// The whole receipt, with the members that this release does not know.
    pub fn to_json(&self) -> Value {
        let mut receipt = self.body.clone();
        receipt["delegationId"] = self.claimed_id.to_string().into();
        receipt["signature"] = self.signature.clone().into();
        receipt
    }

    /// Whether the id and the signature match the body and [`Self::signer`].
    pub fn check_signature(&self) -> Result<(), Refused> {
        let cause = if self.id != self.claimed_id {
            "the receipt was changed after it was signed; restore it or issue a new one"
        } else if !self.signer.verifies(json::canonical(&self.body).as_bytes(), &self.signature) {
            "the signature was not made over this receipt by its `signerPublicKey`; issue a new one"
        } else {
            return Ok(());
        };
        Err(Reason::InvalidSignature.because(cause))
    }
}

fn member<T: DeserializeOwned>(body: &Value, name: &str) -> Result<T, String> {
    let value = body.get(name).ok_or_else(|| format!("it has no `{name}`"))?;
    T::deserialize(value).map_err(|error| format!("in `{name}`: {}", excerpt(&error.to_string())))
}

fn optional<T: DeserializeOwned>(body: &Value, name: &str) -> Result<Option<T>, String> {
    body.get(name).map_or(Ok(None), |_| member(body, name))
}

/// Names what a JSON value with no `version` is.
fn other_format(value: &Value) -> &'static str {
    let has = |name: &str| value.get(name).is_some();
    if has("kty") {
        "it is a key, not a receipt"
    } else if has("payload") && has("signature") {
        "it is an Acta decision receipt, not a Delegation Receipt"
    } else if has("delegationId") || has("receiptId") {
        "it has no `version`, so it is in another format, such as the reference SDK's; \
         issue a draft -04 receipt with `drpctl issue`"
    } else {
        "it is not a Delegation Receipt; `drpctl issue` makes one"
    }
}
