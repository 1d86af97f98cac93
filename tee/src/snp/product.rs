//! The generations of processor, and how they differ.

use std::fmt;

use der::asn1::ObjectIdentifier;
use serde::{Deserialize, Serialize};

use crate::Versions;

/// A generation that has a root of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Product {
    /// The third.
    Milan,
    /// The fourth, with Bergamo and Siena.
    Genoa,
    /// The fifth.
    Turin,
}

/// One part of the firmware, and where its security version is stated.
pub(crate) struct Version {
    pub name: &'static str,
    /// Its place in a report's `TCB_VERSION`.
    byte: usize,
    /// Its extension in a certificate.
    pub oid: ObjectIdentifier,
    /// Its parameter at the key distribution service.
    pub parameter: &'static str,
}

const fn version(name: &'static str, byte: usize, oid: &str, parameter: &'static str) -> Version {
    Version { name, byte, oid: ObjectIdentifier::new_unwrap(oid), parameter }
}

const BEFORE_TURIN: [Version; 4] = [
    version("bootloader", 0, "1.3.6.1.4.1.3704.1.3.1", "blSPL"),
    version("tee", 1, "1.3.6.1.4.1.3704.1.3.2", "teeSPL"),
    version("snp", 6, "1.3.6.1.4.1.3704.1.3.3", "snpSPL"),
    version("microcode", 7, "1.3.6.1.4.1.3704.1.3.8", "ucodeSPL"),
];
const TURIN: [Version; 5] = [
    version("fmc", 0, "1.3.6.1.4.1.3704.1.3.9", "fmcSPL"),
    Version { byte: 1, ..BEFORE_TURIN[0] },
    Version { byte: 2, ..BEFORE_TURIN[1] },
    Version { byte: 3, ..BEFORE_TURIN[2] },
    Version { byte: 7, ..BEFORE_TURIN[3] },
];

impl Product {
    pub(crate) const ALL: [Self; 3] = [Self::Milan, Self::Genoa, Self::Turin];

    pub(crate) fn of_cpuid(family: u8, model: u8) -> Option<Self> {
        match (family, model) {
            (0x19, 0x00..=0x0f) => Some(Self::Milan),
            (0x19, 0x10..=0x1f | 0xa0..=0xaf) => Some(Self::Genoa),
            (0x1a, 0x00..=0x11) => Some(Self::Turin),
            _ => None,
        }
    }

    /// From a certificate's name for it, such as `Milan-B0`.
    pub(crate) fn named(name: &str) -> Option<Self> {
        match name.split('-').next()? {
            "Milan" => Some(Self::Milan),
            "Genoa" | "Bergamo" | "Siena" => Some(Self::Genoa),
            "Turin" => Some(Self::Turin),
            _ => None,
        }
    }

    pub(crate) fn chip_id_length(self) -> usize {
        if self == Self::Turin { 8 } else { 64 }
    }

    pub(crate) fn versions(self) -> &'static [Version] {
        if self == Self::Turin { &TURIN } else { &BEFORE_TURIN }
    }

    pub(crate) fn read_tcb(self, tcb: [u8; 8]) -> Versions {
        self.versions().iter().map(|version| (version.name.to_owned(), tcb[version.byte])).collect()
    }
}

impl fmt::Display for Product {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(formatter)
    }
}
