//! WebAuthn assertions, with which a passkey signs a digest.

use base64::Engine as _;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::{Deserialize, Serialize};

use crate::digest::Digest;
use crate::json;

/// The relying party of the page that `drpctl` serves.
pub const LOCALHOST: &str = "localhost";

const PREFIX: &str = "webauthn.";
const USER_PRESENT: u8 = 1 << 0;
const USER_VERIFIED: u8 = 1 << 2;

/// What an authenticator answers, each part in base64url.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Assertion {
    /// The relying party's hash, the flags and a counter.
    pub authenticator_data: String,
    /// What the browser says about the ceremony.
    pub client_data_json: String,
    /// Over both. The draft of EP has it beside the assertion instead.
    #[serde(default)]
    pub signature: String,
}

/// Where a ceremony must have taken place.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Audience {
    /// The relying party.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rp_id: Option<String>,
    /// The page's origin. Without a list, any origin of the relying party will do.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub allowed_origins: Option<Vec<String>>,
}

impl Audience {
    /// A page of [`LOCALHOST`], at any port.
    pub fn localhost() -> Self {
        Self { rp_id: Some(LOCALHOST.to_owned()), allowed_origins: None }
    }

    fn admits(&self, origin: &str) -> bool {
        let host = origin.split_once("://").and_then(|(_, rest)| rest.split(':').next());
        match (&self.allowed_origins, &self.rp_id) {
            (Some(origins), _) => origins.iter().any(|allowed| allowed == origin),
            (None, Some(party)) => {
                host.is_some_and(|host| host == party || host.ends_with(&format!(".{party}")))
            }
            (None, None) => true,
        }
    }
}

impl Assertion {
    /// Reads the form that stands in a receipt's `signature`.
    pub fn from_signature(text: &str) -> Option<Self> {
        let parts = Vec::from_iter(text.strip_prefix(PREFIX)?.splitn(4, '.').map(str::to_owned));
        let [authenticator_data, client_data_json, signature] = parts.try_into().ok()?;
        Some(Self { authenticator_data, client_data_json, signature })
    }

    /// Writes that form.
    pub fn to_signature(&self) -> String {
        format!("{PREFIX}{}.{}.{}", self.authenticator_data, self.client_data_json, self.signature)
    }

    /// Checks an assertion for `challenge`. `verifies` is given a message and its signature.
    pub fn verify(
        &self,
        challenge: Digest,
        audience: &Audience,
        verifies: impl FnOnce(&[u8], &[u8]) -> bool,
    ) -> Result<(), &'static str> {
        let message = self.check_ceremony("webauthn.get", challenge, audience)?;
        verifies(&message, &decode(&self.signature)?)
            .then_some(())
            .ok_or("the passkey's signature does not hold")
    }

    /// Checks all but the signature, and returns what that is over.
    pub fn check_ceremony(
        &self,
        kind: &str,
        challenge: Digest,
        audience: &Audience,
    ) -> Result<Vec<u8>, &'static str> {
        let (data, client_bytes) =
            (decode(&self.authenticator_data)?, decode(&self.client_data_json)?);
        let client = str::from_utf8(&client_bytes).ok().and_then(|text| json::parse(text).ok());
        let client = client.ok_or("the browser's data is not strict JSON")?;
        let Some((party, &[flags, _, _, _, _, ..])) = data.split_first_chunk::<32>() else {
            return Err("the authenticator's data is cut off");
        };
        if client["type"] != kind {
            Err("it is from another kind of ceremony")
        } else if client["challenge"] != encode(challenge.0) {
            Err("its challenge is the hash of something else")
        } else if client.get("crossOrigin").is_some_and(|framed| framed != false) {
            Err("it was made in a frame of another origin")
        } else if !client["origin"].as_str().is_some_and(|origin| audience.admits(origin)) {
            Err("it was made at another origin")
        } else if audience.rp_id.as_ref().is_some_and(|id| Digest::of(id).0 != *party) {
            Err("it is for another relying party")
        } else if flags & USER_PRESENT == 0 {
            Err("nobody was present at the authenticator")
        } else if flags & USER_VERIFIED == 0 {
            Err("the authenticator did not verify its user by PIN or biometrics")
        } else {
            Ok([&data[..], &Digest::of(client_bytes).0].concat())
        }
    }
}

/// Unpadded base64url.
pub fn encode(bytes: impl AsRef<[u8]>) -> String {
    URL_SAFE_NO_PAD.encode(bytes)
}

/// Reads that, with or without the `b64u:` that the draft of EP puts before it.
pub fn decode(text: &str) -> Result<Vec<u8>, &'static str> {
    URL_SAFE_NO_PAD
        .decode(text.strip_prefix("b64u:").unwrap_or(text))
        .map_err(|_| "a part of it is not unpadded base64url")
}
