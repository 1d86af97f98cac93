//! The `ATTESTATION_REPORT` of AMD's firmware ABI (publication 56860), read where it lies. The
//! signature is checked over the bytes that were received, reserved ones too.

use ring::signature::{ECDSA_P384_SHA384_FIXED, UnparsedPublicKey};

use super::{PLATFORM, Product, REPORT_LENGTH};
use crate::{Claims, Error, Kind, Registers, Versions};

const VERSION: usize = 0x000;
const POLICY: usize = 0x008;
const VMPL: usize = 0x030;
const SIGNATURE_ALGORITHM: usize = 0x034;
const KEY_INFO: usize = 0x048;
const REPORT_DATA: usize = 0x050;
const MEASUREMENT: usize = 0x090;
const HOST_DATA: usize = 0x0c0;
const REPORTED_TCB: usize = 0x180;
const CPUID: usize = 0x188;
const CHIP_ID: usize = 0x1a0;
const LAUNCH_TCB: usize = 0x1f0;
const SIGNATURE: usize = 0x2a0;

const POLICY_MIGRATION_AGENT: u64 = 1 << 18;
const POLICY_DEBUG: u64 = 1 << 19;
const ECDSA_P384: u32 = 1;

pub struct Report<'a>(&'a [u8; REPORT_LENGTH]);

impl<'a> Report<'a> {
    pub fn new(bytes: &'a [u8]) -> Result<Self, Error> {
        match bytes.split_first_chunk() {
            None => Err(Error::truncated("SEV-SNP report", bytes.len(), REPORT_LENGTH)),
            // Some tools save the whole buffer that the report came in.
            Some((report, padding)) if is_zero(padding) => Ok(Self(report)),
            Some(_) => Err(Kind::Unreadable.because(format_args!(
                "an SEV-SNP report has {REPORT_LENGTH} bytes, and this goes on after them"
            ))),
        }
    }

    /// `key` is an uncompressed point. The signature is r and s, each in 72 bytes with the least
    /// significant first, and then zeros.
    pub fn is_signed_by(&self, key: &[u8]) -> bool {
        let (signed, signature) = self.0.split_at(SIGNATURE);
        let ((r, r_rest), (s, s_rest)) =
            (signature[..72].split_at(48), signature[72..].split_at(48));
        let fixed = Vec::from_iter(r.iter().rev().chain(s.iter().rev()).copied());
        is_zero(r_rest)
            && is_zero(s_rest)
            && UnparsedPublicKey::new(&ECDSA_P384_SHA384_FIXED, key).verify(signed, &fixed).is_ok()
    }

    /// The kind of key that it says it is signed with.
    pub fn signer(&self) -> Result<&'static str, Error> {
        match self.word(KEY_INFO) >> 2 & 0b111 {
            0 => Ok("VCEK"),
            1 => Ok("VLEK"),
            _ => Err(Kind::InvalidSignature.because("the report says that it is not signed")),
        }
    }

    /// Reports name it from version 3 on.
    pub fn product(&self) -> Option<Product> {
        let [family, model] = self.field(CPUID);
        Product::of_cpuid(family, model).filter(|_| self.word(VERSION) >= 3)
    }

    pub fn chip_id(&self) -> [u8; 64] {
        self.field(CHIP_ID)
    }

    /// A host may have the chip id left out.
    pub fn is_chip_masked(&self) -> bool {
        is_zero(&self.chip_id())
    }

    pub fn reported_tcb(&self, product: Product) -> Versions {
        product.read_tcb(self.field(REPORTED_TCB))
    }

    pub fn claims(&self, product: Product) -> Result<Claims, Error> {
        let (version, vmpl) = (self.word(VERSION), self.word(VMPL));
        if !(2..=5).contains(&version) || self.word(SIGNATURE_ALGORITHM) != ECDSA_P384 {
            return Err(Kind::Unreadable.because(format_args!(
                "this release reads SEV-SNP reports of versions 2 to 5 that are signed with \
                 P-384, and not this one of version {version}; upgrade drp"
            )));
        }
        if vmpl > 3 {
            return Err(Kind::UnsafeConfiguration.because(
                "the host asked for this report, not the guest; get one inside the guest",
            ));
        }
        let policy = u64::from_le_bytes(self.field(POLICY));
        Ok(Claims {
            platform: PLATFORM,
            report_data: self.field::<64>(REPORT_DATA).to_vec(),
            launch_measurement: Registers::from([
                ("measurement".to_owned(), hex::encode(self.field::<48>(MEASUREMENT))),
                ("hostdata".to_owned(), hex::encode(self.field::<32>(HOST_DATA))),
                ("vmpl".to_owned(), vmpl.to_string()),
            ]),
            debug: policy & POLICY_DEBUG != 0,
            migration: policy & POLICY_MIGRATION_AGENT != 0,
            tcb: self.reported_tcb(product),
            launch_tcb: product.read_tcb(self.field(LAUNCH_TCB)),
            ..Claims::default()
        })
    }

    fn field<const N: usize>(&self, offset: usize) -> [u8; N] {
        std::array::from_fn(|index| self.0[offset + index])
    }

    fn word(&self, offset: usize) -> u32 {
        u32::from_le_bytes(self.field(offset))
    }
}

fn is_zero(bytes: &[u8]) -> bool {
    bytes.iter().all(|&byte| byte == 0)
}
