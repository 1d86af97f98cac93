//! An SEV-SNP report or TDX quote, after its length in two bytes, and then its collateral.

use std::fs;
use std::path::Path;

use drp_tee::snp::{Authority, Product, Role};
use drp_tee::{Collateral, Quote, Verifier};
use drp_testkit::{Chip, vectors};
use jiff::Timestamp;

use crate::Check;

const ROOT: &str = "ark.der";

pub fn checker(directory: &Path) -> Check {
    let ark = fs::read(directory.join(ROOT)).unwrap();
    let mut trusting = Verifier::default();
    trusting.amd.0.push(Authority::new(Product::Milan, Role::Ark, &ark).unwrap());
    Box::new(move |input| {
        let (length, rest) = input.split_first_chunk()?;
        let (quote, collateral) = rest.split_at_checked(u16::from_be_bytes(*length).into())?;
        let collateral = Collateral::read(collateral).unwrap_or_default();
        let (quote, verifier) =
            (Quote::from_bytes(quote.to_vec()).ok()?, Verifier { collateral, ..trusting.clone() });
        drop(quote.unverified());
        let earliest = verifier.time_for(&quote, Timestamp::UNIX_EPOCH);
        let claims = verifier.authenticate(&quote, earliest).ok()?;
        drop(verifier.policy.check(&claims, None));
        Some(format!("{:?}", (claims.report_data, claims.launch_measurement, claims.debug)))
    })
}

pub fn seeds(directory: &Path) -> Vec<Vec<u8>> {
    let chip = Chip::generate();
    fs::write(directory.join(ROOT), &chip.ark).unwrap();
    let mut pairs = vec![(chip.report(&[7; 64], &[]), chip.table())];
    pairs.push((pairs[0].0.clone(), chip.crl(9)));
    for set in vectors("tee").iter() {
        let read = |name: &str| fs::read(set.join(name)).unwrap();
        let of_amd =
            |name| (read(&format!("snp/{name}/report.bin")), read(&format!("snp/{name}/vcek.der")));
        let of_intel = |name| {
            (read(&format!("tdx/{name}/quote.bin")), read(&format!("tdx/{name}/collateral.json")))
        };
        pairs.extend(["genoa-microsoft", "turin-microsoft"].map(of_amd));
        pairs.extend(["v4-phala", "v5-phala-td15ex"].map(of_intel));
    }
    let join = |(quote, collateral): (Vec<u8>, Vec<u8>)| {
        [(quote.len() as u16).to_be_bytes().to_vec(), quote, collateral].concat()
    };
    pairs.into_iter().map(join).collect()
}
