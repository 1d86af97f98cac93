//! A witness's Ed25519 signature on a checkpoint (C2SP `tlog-cosignature`).

use std::fmt;
use std::str::FromStr;

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use drp_protocol::keys::{KeyError, random};
use drp_protocol::version::V1;
use ring::signature::{ED25519, Ed25519KeyPair, KeyPair as _, UnparsedPublicKey};
use serde::{Deserialize, Serialize};

/// The byte before the key, in its id and its text.
const ALGORITHM: u8 = 4;

/// A witness's private key, as it is stored.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct WitnessKey {
    version: V1,
    name: String,
    #[serde(with = "hex")]
    seed: [u8; 32],
}

/// Its public half, written `NAME+ID+KEY`.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct Witness {
    name: String,
    key: [u8; 32],
}

impl WitnessKey {
    /// A new key, for a witness with a new name.
    pub fn generate() -> Result<Self, KeyError> {
        let name = format!("drp-witness/{}", hex::encode(random::<8>()?));
        Ok(Self { version: V1, name, seed: random()? })
    }

    /// The public half.
    pub fn public(&self) -> Result<Witness, KeyError> {
        let key = self.pair()?.public_key().as_ref().try_into();
        Ok(Witness { name: self.name.clone(), key: key.map_err(|_| KeyError::UnknownFormat)? })
    }

    /// The line that is added to `note`. `time` is in seconds since the epoch.
    pub fn cosign(&self, note: &str, time: u64) -> Result<String, KeyError> {
        let (text, _) = parts(note).ok_or(KeyError::UnknownFormat)?;
        let signature = self.pair()?.sign(message(text, time).as_bytes());
        let bytes = [&self.public()?.id()[..], &time.to_be_bytes(), signature.as_ref()].concat();
        Ok(format!("— {} {}\n", self.name, STANDARD.encode(bytes)))
    }

    fn pair(&self) -> Result<Ed25519KeyPair, KeyError> {
        Ed25519KeyPair::from_seed_unchecked(&self.seed).map_err(|_| KeyError::UnknownFormat)
    }
}

impl Witness {
    /// Its name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Whether the two are one key. A signature does not cover the name.
    pub fn has_key_of(&self, other: &Self) -> bool {
        self.key == other.key
    }

    /// If it has cosigned `note`: when, and the line that says so.
    pub fn cosignature<'a>(&self, note: &'a str) -> Option<(u64, &'a str)> {
        let (text, signatures) = parts(note)?;
        signatures.split_inclusive('\n').find_map(|line| {
            let encoded = line.strip_prefix("— ")?.strip_prefix(&self.name)?.strip_prefix(' ')?;
            let bytes = STANDARD.decode(encoded.strip_suffix('\n')?).ok()?;
            let (time, signature) = bytes.strip_prefix(&self.id())?.split_first_chunk()?;
            let (time, key) =
                (u64::from_be_bytes(*time), UnparsedPublicKey::new(&ED25519, self.key));
            key.verify(message(text, time).as_bytes(), signature).ok().map(|()| (time, line))
        })
    }

    fn tagged(&self) -> Vec<u8> {
        [&[ALGORITHM], &self.key[..]].concat()
    }

    fn id(&self) -> [u8; 4] {
        signed_note::key_id(&self.name, &self.tagged()).to_be_bytes()
    }
}

impl fmt::Display for Witness {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (id, key) = (hex::encode(self.id()), STANDARD.encode(self.tagged()));
        write!(formatter, "{}+{id}+{key}", self.name)
    }
}

impl FromStr for Witness {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let read = || {
            let (name, rest) = text.split_once('+')?;
            let tagged = STANDARD.decode(rest.split_once('+')?.1).ok()?;
            Some(Self { name: name.to_owned(), key: tagged.get(1..)?.try_into().ok()? })
        };
        read()
            .filter(|key| signed_note::is_key_name_valid(&key.name) && key.to_string() == text)
            .ok_or("a witness's key is NAME+ID+KEY, for Ed25519 cosignatures")
    }
}

impl TryFrom<String> for Witness {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

/// A note's text and its signatures.
fn parts(note: &str) -> Option<(&str, &str)> {
    let end = note.rfind("\n\n")?;
    Some((&note[..=end], &note[end + 2..]))
}

fn message(text: &str, time: u64) -> String {
    format!("cosignature/v1\ntime {time}\n{text}")
}
