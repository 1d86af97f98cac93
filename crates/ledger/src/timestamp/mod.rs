//! RFC 3161 timestamps: making a request, and verifying a token. Sending is the caller's part.

mod asn1;
mod certificates;
mod sha512;

use der::asn1::{AnyRef, ObjectIdentifier, OctetStringRef};
use der::{Decode as _, Encode as _, Tag, Tagged as _};
use drp_protocol::log::TimestampToken;
use drp_protocol::text::excerpt;
use jiff::Timestamp;
use jiff::tz::Offset;
use ring::digest::{self, SHA256, SHA384, SHA512};
use serde::Serialize;
use x509_cert::spki::AlgorithmIdentifierRef;

use self::asn1::{Attribute, Content, Imprint, Response, SignedData, SignerInfo, TstInfo};
pub use self::certificates::Authorities;

/// The largest response or token, in bytes.
pub const MAX_BYTES: usize = 64 << 10;

const fn oid(text: &str) -> ObjectIdentifier {
    ObjectIdentifier::new_unwrap(text)
}

const ID_SHA256: ObjectIdentifier = oid("2.16.840.1.101.3.4.2.1");
const ID_SHA384: ObjectIdentifier = oid("2.16.840.1.101.3.4.2.2");
const ID_SHA512: ObjectIdentifier = oid("2.16.840.1.101.3.4.2.3");
const SIGNED_DATA: ObjectIdentifier = oid("1.2.840.113549.1.7.2");
const TST_INFO: ObjectIdentifier = oid("1.2.840.113549.1.9.16.1.4");
const CONTENT_TYPE: ObjectIdentifier = oid("1.2.840.113549.1.9.3");
const MESSAGE_DIGEST: ObjectIdentifier = oid("1.2.840.113549.1.9.4");

/// Why a token is not accepted.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// It is not a response or a token.
    #[error("it is not an RFC 3161 response or token in DER ({0})")]
    Malformed(String),
    /// It uses something that is not known here, or is too weak.
    #[error("it uses {0}, which is not supported")]
    Unsupported(String),
    /// The signer's certificate is not to be had.
    #[error("the certificate that it names is neither in it nor among those given; give that too")]
    NoCertificate,
    /// The authority gave no token.
    #[error("the authority refused, with status {0}: {1}")]
    Refused(u8, String),
    /// It is a timestamp of something else.
    #[error("it is a timestamp of other data")]
    Imprint,
    /// It answers another request.
    #[error("it does not repeat the request's nonce, so it may be an old one")]
    Nonce,
    /// It has been changed, or was signed by another key.
    #[error("its signature does not hold")]
    Signature,
    /// The signer's certificate is for something else.
    #[error("its signer's certificate is not for timestamps alone")]
    KeyUsage,
    /// No trusted root vouched for the signer at the time.
    #[error("its signer's certificate did not lead to a given root at that time ({0})")]
    Chain(String),
}

impl Error {
    /// Whether the token may be good, and only cannot be shown to be.
    pub const fn is_undecidable(&self) -> bool {
        matches!(self, Self::Malformed(_) | Self::Unsupported(_) | Self::NoCertificate)
    }
}

impl From<der::Error> for Error {
    fn from(error: der::Error) -> Self {
        Self::Malformed(error.to_string())
    }
}

/// What a verified token says.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Stamp {
    /// The data existed by then.
    pub time: Timestamp,
    /// The subject of the signer's certificate.
    pub authority: String,
    /// The policy that it was made under.
    pub policy: String,
    /// Its serial number, in hex.
    pub serial: String,
}

/// A request for a timestamp.
pub struct Request<'a> {
    /// What is to be stamped. Only its SHA-256 is sent.
    pub data: &'a [u8],
    /// A random number.
    pub nonce: u64,
}

impl Request<'_> {
    /// The `TimeStampReq`.
    pub fn to_der(&self) -> Result<Vec<u8>, Error> {
        let hash = digest::digest(&SHA256, self.data);
        let algorithm = AlgorithmIdentifierRef { oid: ID_SHA256, parameters: Some(AnyRef::NULL) };
        let imprint = Imprint { algorithm, hash: OctetStringRef::new(hash.as_ref())? };
        Ok(asn1::Request { version: 1, imprint, nonce: self.nonce, wants_certificate: true }
            .to_der()?)
    }

    /// Verifies the answer to this request.
    pub fn accept(
        &self,
        response: &[u8],
        trusted: &Authorities,
    ) -> Result<(TimestampToken, Stamp), Error> {
        let token = Token::read(response)?;
        let stamp = token.verify_data(self.data, trusted)?;
        if token.info.nonce.and_then(|nonce| nonce.decode_as().ok()) != Some(self.nonce) {
            return Err(Error::Nonce);
        }
        Ok((TimestampToken(token.whole.to_der()?), stamp))
    }
}

/// A token that is well formed.
pub struct Token<'a> {
    whole: AnyRef<'a>,
    certificates: Vec<AnyRef<'a>>,
    signer: SignerInfo<'a>,
    /// The encoding of `info`.
    signed: &'a [u8],
    info: TstInfo<'a>,
}

impl<'a> Token<'a> {
    /// Reads a `TimeStampToken`, or a `TimeStampResp` that holds one.
    pub fn read(bytes: &'a [u8]) -> Result<Self, Error> {
        if bytes.len() > MAX_BYTES {
            return Err(Error::Malformed(format!("it is larger than {} KiB", MAX_BYTES >> 10)));
        }
        let mut whole = AnyRef::from_der(bytes)?;
        if asn1::fields::<1>(whole)?.0[0].tag() == Tag::Sequence {
            let Response { status, token } = whole.decode_as()?;
            // 1 is "granted with modifications".
            whole = token.filter(|_| status.code <= 1).ok_or_else(|| {
                let words: Vec<&str> =
                    status.text.iter().flatten().map(|text| text.as_str()).collect();
                Error::Refused(status.code, excerpt(&words.join(" ")))
            })?;
        }
        let outer: Content<'_> = whole.decode_as()?;
        let SignedData { content, certificates, signers } = SignedData::read(outer.content)?;
        let (SIGNED_DATA, TST_INFO, &[signer]) = (outer.kind, content.kind, &signers[..]) else {
            return Err(Error::Malformed("it is not a TSTInfo with one signer".to_owned()));
        };
        let signed = content.content.decode_as::<&OctetStringRef>()?.as_bytes();
        let info = TstInfo::read(AnyRef::from_der(signed)?)?;
        Ok(Self { whole, certificates, signer: SignerInfo::read(signer)?, signed, info })
    }

    /// A hasher for the data, of the kind that the imprint was made with.
    pub fn hasher(&self) -> Result<digest::Context, Error> {
        hash_named(self.info.imprint.algorithm.oid).map(digest::Context::new)
    }

    /// Verifies the token as one over `data`.
    pub fn verify_data(&self, data: &[u8], trusted: &Authorities) -> Result<Stamp, Error> {
        let mut hasher = self.hasher()?;
        hasher.update(data);
        self.verify(hasher, trusted)
    }

    /// Verifies the token as one over what was given to [`Self::hasher`]. Certificates are judged
    /// at the token's own time, and their revocation is not checked.
    pub fn verify(&self, data: digest::Context, trusted: &Authorities) -> Result<Stamp, Error> {
        if data.finish().as_ref() != self.info.imprint.hash.as_bytes() {
            return Err(Error::Imprint);
        }
        let content = digest::digest(hash_named(self.signer.digest.oid)?, self.signed);
        let says = |kind: ObjectIdentifier| self.attribute(kind)?.ok_or(Error::Signature);
        if says(CONTENT_TYPE)?.decode_as::<ObjectIdentifier>()? != TST_INFO
            || says(MESSAGE_DIGEST)?.decode_as::<&OctetStringRef>()?.as_bytes() != content.as_ref()
        {
            return Err(Error::Signature);
        }
        let time = generalized_time(self.info.time)
            .ok_or_else(|| Error::Malformed("its time cannot be read".to_owned()))?;
        Ok(Stamp {
            time,
            authority: trusted.check_signer(self, time)?,
            policy: self.info.policy.to_string(),
            serial: hex::encode(self.info.serial.as_bytes()),
        })
    }

    /// The value of a signed attribute. It may have only one, and appear only once.
    fn attribute(&self, kind: ObjectIdentifier) -> Result<Option<AnyRef<'a>>, Error> {
        let mut values = Vec::new();
        for attribute in asn1::elements(self.signer.signed_attributes)? {
            let attribute: Attribute<'_> = attribute.decode_as()?;
            if attribute.kind == kind {
                values.extend(asn1::elements(attribute.values.value())?);
            }
        }
        if values.len() > 1 { Err(Error::Signature) } else { Ok(values.pop()) }
    }
}

fn hash_named(name: ObjectIdentifier) -> Result<&'static digest::Algorithm, Error> {
    match name {
        ID_SHA256 => Ok(&SHA256),
        ID_SHA384 => Ok(&SHA384),
        ID_SHA512 => Ok(&SHA512),
        other => Err(Error::Unsupported(format!("the hash {other}"))),
    }
}

/// `YYYYMMDDhhmmss[.f]Z`, which is ISO 8601's basic form but for a `T`.
fn generalized_time(bytes: &[u8]) -> Option<Timestamp> {
    let (date, time) = str::from_utf8(bytes).ok()?.strip_suffix('Z')?.split_at_checked(8)?;
    let is_plain =
        time.len() >= 6 && time.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.');
    let civil = format!("{date}T{time:.16}").parse().ok().filter(|_| is_plain)?;
    Offset::UTC.to_timestamp(civil).ok()
}
