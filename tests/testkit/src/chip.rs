//! A Milan processor in software, under a root of its own that `openssl` makes. Recorded reports
//! cannot be over our data. No program of the product can be told to trust this root.

use std::fs;

use drp_tee::snp::{Authority, Product, Role, Roots};
use drp_tee::{Collateral, Hardware, Quote, Vendor, Verifier};
use ring::rand::SystemRandom;
use ring::signature::{ECDSA_P384_SHA384_FIXED_SIGNING, EcdsaKeyPair};
use tempfile::TempDir;

use crate::openssl;

const CONFIG: &str = "
[req]
distinguished_name = none
[none]
[ca]
default_ca = authority
[authority]
database = revoked
";
const PSS: &str = "-sigopt rsa_padding_mode:pss -sigopt rsa_pss_saltlen:48";
const AUTHORITY: &str = "-addext basicConstraints=critical,CA:TRUE";

/// Bytes to put in a report before it is signed, each at its offset.
pub type Patches<'a> = &'a [(usize, &'a [u8])];

pub struct Chip {
    directory: TempDir,
    key: EcdsaKeyPair,
    pub ark: Vec<u8>,
    pub ask: Vec<u8>,
    pub vcek: Vec<u8>,
}

impl Chip {
    pub const MEASUREMENT: [u8; 48] = [0xaa; 48];
    pub const ID: [u8; 64] = [0xc1; 64];

    /// The ASK has the serial number 2, and every certificate holds for 30 days.
    pub fn generate() -> Self {
        let directory = TempDir::new().unwrap();
        fs::write(directory.path().join("config"), CONFIG).unwrap();
        let run = |arguments: &str| openssl(directory.path(), arguments);
        run("genrsa -out ark.key 2048");
        run("genrsa -out ask.key 2048");
        run("ecparam -genkey -name secp384r1 -out leaf.key");
        let pkcs8 = run("pkcs8 -topk8 -nocrypt -in leaf.key -outform der");
        let key = EcdsaKeyPair::from_pkcs8(
            &ECDSA_P384_SHA384_FIXED_SIGNING,
            &pkcs8,
            &SystemRandom::new(),
        )
        .unwrap();
        let mut chip = Self { directory, key, ark: Vec::new(), ask: Vec::new(), vcek: Vec::new() };
        chip.ark = chip.certify("ark", &format!("-subj /CN=ARK-Milan -set_serial 1 {AUTHORITY}"));
        fs::write(chip.directory.path().join("ark.der"), &chip.ark).unwrap();
        chip.ask = chip.intermediate("SEV-Milan", true);
        fs::write(chip.directory.path().join("ask.der"), &chip.ask).unwrap();
        chip.vcek = chip.leaf(("", ""));
        chip
    }

    fn certify(&self, key: &str, options: &str) -> Vec<u8> {
        let request = "req -config config -x509 -sha384 -days 30 -outform der";
        openssl(self.directory.path(), &format!("{request} {PSS} -key {key}.key {options}"))
    }

    /// Another certificate for the ASK's key.
    pub fn intermediate(&self, name: &str, may_certify: bool) -> Vec<u8> {
        let constraint =
            if may_certify { AUTHORITY.to_owned() } else { AUTHORITY.replace("TRUE", "FALSE") };
        self.certify(
            "ask",
            &format!("-subj /CN={name} -set_serial 2 -CA ark.der -CAkey ark.key {constraint}"),
        )
    }

    /// Another certificate for the chip's key, with one text in its extensions replaced.
    pub fn leaf(&self, (from, to): (&str, &str)) -> Vec<u8> {
        let extensions = [
            "2=ASN1:IA5STRING:Milan-B0",
            "3.1=ASN1:INT:3",
            "3.2=ASN1:INT:0",
            "3.3=ASN1:INT:24",
            "3.8=ASN1:INT:213",
            &format!("4=DER:{}", hex::encode(Self::ID)),
        ];
        let extensions =
            extensions.map(|text| format!("-addext 1.3.6.1.4.1.3704.1.{}", text.replace(from, to)));
        self.certify(
            "leaf",
            &format!(
                "-subj /CN=SEV-VCEK -set_serial 0 -CA ask.der -CAkey ask.key {}",
                extensions.join(" ")
            ),
        )
    }

    /// The root's CRL, which holds for a day and revokes one serial number.
    pub fn crl(&self, serial: u8) -> Vec<u8> {
        let entry =
            format!("R\t400101000000Z\t200101000000Z\t{serial:02X}\tunknown\t/CN=Revoked\n");
        fs::write(self.directory.path().join("revoked"), entry).unwrap();
        let list = "ca -config config -gencrl -crldays 1 -md sha384 -cert ark.der -keyfile ark.key";
        openssl(self.directory.path(), &format!("{list} {PSS} -crlexts none"))
    }

    /// A report of version 3.
    pub fn report(&self, report_data: &[u8], changes: Patches<'_>) -> Vec<u8> {
        let (mut report, tcb) = (vec![0; 1184], &[3, 0, 0, 0, 0, 0, 24, 213]);
        let usual: [(usize, &[u8]); _] = [
            (0, &[3]),
            (0x0a, &[3]),
            (0x34, &[1]),
            (0x50, report_data),
            (0x90, &Self::MEASUREMENT),
            (0x180, tcb),
            (0x188, &[0x19, 1]),
            (0x1a0, &Self::ID),
            (0x1f0, tcb),
        ];
        for (offset, bytes) in usual.iter().chain(changes) {
            report[*offset..][..bytes.len()].copy_from_slice(bytes);
        }
        let signature = self.key.sign(&SystemRandom::new(), &report[..0x2a0]).unwrap();
        for (half, offset) in signature.as_ref().chunks(48).zip([0x2a0, 0x2e8]) {
            report[offset..][..48].copy_from_slice(half);
            report[offset..][..48].reverse();
        }
        report
    }

    /// What a host gives with a report.
    pub fn table(&self) -> Vec<u8> {
        Self::table_of(&self.vcek, &self.ask)
    }

    /// The same for any certificates, after an entry that is the host's own.
    pub fn table_of(vcek: &[u8], ask: &[u8]) -> Vec<u8> {
        let entries = [
            (7, b"not a certificate".as_slice()),
            (0x63da758d_e664_4564_adc5_f4b93be8accd_u128, vcek),
            (0x4ab7b379_bbac_4fe4_a02f_05aef327c782, ask),
        ];
        let mut table = vec![0; 24 * (entries.len() + 1)];
        for (index, (guid, content)) in entries.into_iter().enumerate() {
            let place = [table.len(), content.len()].map(|number| (number as u32).to_le_bytes());
            table[24 * index..][..24]
                .copy_from_slice(&[&guid.to_be_bytes(), place.as_flattened()].concat());
            table.extend(content);
        }
        table
    }

    /// A report with the table's certificates.
    pub fn quote(&self, report_data: &[u8], changes: Patches<'_>) -> Quote {
        let collateral = Collateral::read(&self.table()).unwrap();
        Hardware { collateral, ..Hardware::new(Vendor::Amd, self.report(report_data, changes)) }
            .into()
    }

    /// Trusts this chip's root alone.
    pub fn verifier(&self) -> Verifier {
        let root = Authority::new(Product::Milan, Role::Ark, &self.ark).unwrap();
        Verifier { amd: Roots(vec![root]), ..Verifier::default() }
    }
}
