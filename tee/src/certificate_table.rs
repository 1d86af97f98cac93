//! The certificate table that a host may give with a report (the GHCB specification, publication
//! 56421): entries of a GUID, an offset and a length, until one of zeros.

const ENTRY: usize = 24;
/// The VCEK, VLEK, ASK, ARK and CRL. Hosts add entries of their own, which are left out.
const KNOWN: [u128; 5] = [
    0x63da758d_e664_4564_adc5_f4b93be8accd,
    0xa8074bc2_a25a_483e_aae6_39c045a0b8a1,
    0x4ab7b379_bbac_4fe4_a02f_05aef327c782,
    0xc0b406a4_a803_4952_9743_3fb6014cd0ae,
    0x92f81bc3_5811_4d3d_97ff_d19f88dc67ea,
];

/// `None` if this is no table, or one that points outside itself.
pub fn entries(table: &[u8]) -> Option<Vec<Vec<u8>>> {
    let mut found = Vec::new();
    for entry in table.as_chunks::<ENTRY>().0.iter().take(64) {
        let (guid, place) = entry.split_first_chunk()?;
        let number =
            |bytes: &[u8]| usize::try_from(u32::from_le_bytes(bytes.try_into().ok()?)).ok();
        match u128::from_be_bytes(*guid) {
            0 => return Some(found),
            guid if KNOWN.contains(&guid) => {
                found
                    .push(table.get(number(&place[..4])?..)?.get(..number(&place[4..])?)?.to_vec());
            }
            _ => {}
        }
    }
    None
}
