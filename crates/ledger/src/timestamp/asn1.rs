//! The structures of RFC 3161, and as much of CMS (RFC 5652) as a token uses.
//!
//! Sets are kept as the bytes that were received. Some authorities do not sort theirs, and their
//! signatures would not hold over a set that had been decoded and encoded again.

use der::asn1::{AnyRef, BitStringRef, IntRef, ObjectIdentifier, OctetStringRef, Utf8StringRef};
use der::{Decode, Reader as _, Sequence, SliceReader, Tag, TagNumber, Tagged as _};
use x509_cert::spki::AlgorithmIdentifierRef;

#[derive(Sequence)]
pub struct Request<'a> {
    pub version: u8,
    pub imprint: Imprint<'a>,
    pub nonce: u64,
    pub wants_certificate: bool,
}

#[derive(Sequence)]
pub struct Imprint<'a> {
    pub algorithm: AlgorithmIdentifierRef<'a>,
    pub hash: &'a OctetStringRef,
}

#[derive(Sequence)]
pub struct Response<'a> {
    pub status: Status<'a>,
    pub token: Option<AnyRef<'a>>,
}

#[derive(Sequence)]
pub struct Status<'a> {
    pub code: u8,
    pub text: Option<Vec<Utf8StringRef<'a>>>,
    pub failure: Option<BitStringRef<'a>>,
}

/// `ContentInfo` and `EncapsulatedContentInfo`.
#[derive(Sequence)]
pub struct Content<'a> {
    pub kind: ObjectIdentifier,
    #[asn1(context_specific = "0")]
    pub content: AnyRef<'a>,
}

#[derive(Sequence)]
pub struct Attribute<'a> {
    pub kind: ObjectIdentifier,
    pub values: AnyRef<'a>,
}

pub struct SignedData<'a> {
    pub content: Content<'a>,
    pub certificates: Vec<AnyRef<'a>>,
    pub signers: Vec<AnyRef<'a>>,
}

pub struct SignerInfo<'a> {
    pub id: AnyRef<'a>,
    pub digest: AlgorithmIdentifierRef<'a>,
    /// The contents of the set.
    pub signed_attributes: &'a [u8],
    pub algorithm: AlgorithmIdentifierRef<'a>,
    pub signature: &'a OctetStringRef,
}

pub struct TstInfo<'a> {
    pub policy: ObjectIdentifier,
    pub imprint: Imprint<'a>,
    pub serial: IntRef<'a>,
    /// It may have a fraction, which `der` refuses.
    pub time: &'a [u8],
    pub nonce: Option<AnyRef<'a>>,
}

/// The elements of a sequence or set, in the order received.
pub fn elements(contents: &[u8]) -> der::Result<Vec<AnyRef<'_>>> {
    let (mut reader, mut elements) = (SliceReader::new(contents)?, Vec::new());
    while !reader.is_finished() {
        elements.push(AnyRef::decode(&mut reader)?);
    }
    Ok(elements)
}

/// The elements of a sequence, of which there must be at least `N`: the first `N`, and the rest.
pub fn fields<const N: usize>(
    sequence: AnyRef<'_>,
) -> der::Result<([AnyRef<'_>; N], Vec<AnyRef<'_>>)> {
    sequence.tag().assert_eq(Tag::Sequence)?;
    let all = elements(sequence.value())?;
    let (first, rest) = all.split_first_chunk().ok_or(Tag::Sequence.length_error())?;
    Ok((*first, rest.to_vec()))
}

const FIRST_OPTION: Tag = Tag::ContextSpecific { constructed: true, number: TagNumber(0) };

impl<'a> SignedData<'a> {
    pub fn read(sequence: AnyRef<'a>) -> der::Result<Self> {
        let ([_version, _digests, content], rest) = fields(sequence)?;
        let set = |tag: Tag| {
            let found = rest.iter().find(|field| field.tag() == tag);
            elements(found.map_or(&[], |set| set.value()))
        };
        Ok(Self {
            content: content.decode_as()?,
            certificates: set(FIRST_OPTION)?,
            signers: set(Tag::Set)?,
        })
    }
}

impl<'a> SignerInfo<'a> {
    pub fn read(sequence: AnyRef<'a>) -> der::Result<Self> {
        let ([_version, id, digest, attributes, algorithm, signature], _) = fields(sequence)?;
        attributes.tag().assert_eq(FIRST_OPTION)?;
        Ok(Self {
            id,
            digest: digest.decode_as()?,
            signed_attributes: attributes.value(),
            algorithm: algorithm.decode_as()?,
            signature: signature.decode_as()?,
        })
    }
}

impl<'a> TstInfo<'a> {
    pub fn read(sequence: AnyRef<'a>) -> der::Result<Self> {
        let ([version, policy, imprint, serial, time], rest) = fields(sequence)?;
        time.tag().assert_eq(Tag::GeneralizedTime)?;
        if version.decode_as::<u8>()? != 1 {
            return Err(Tag::Integer.value_error().into());
        }
        Ok(Self {
            policy: policy.decode_as()?,
            imprint: imprint.decode_as()?,
            serial: serial.decode_as()?,
            time: time.value(),
            nonce: rest.into_iter().find(|field| field.tag() == Tag::Integer),
        })
    }
}
