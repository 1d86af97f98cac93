//! The addresses that a rehearsal is told for names that are not granted, in place of real ones.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Mutex;

use drp_privsep::lock;

/// The block for benchmarks, which no real name should have.
const FIRST: u32 = Ipv4Addr::new(198, 18, 0, 1).to_bits();
const MAX_NAMES: usize = 4096;

/// The names that have been given an address, in the order of those.
#[derive(Default)]
pub struct FakeAddresses(Mutex<Vec<String>>);

impl FakeAddresses {
    pub fn address_for(&self, name: &str) -> Option<IpAddr> {
        let mut names = lock(&self.0);
        let index = names.iter().position(|known| known == name).unwrap_or(names.len());
        if index == names.len() {
            (index < MAX_NAMES).then(|| names.push(name.to_owned()))?;
        }
        Some(Ipv4Addr::from_bits(FIRST + index as u32).into())
    }

    pub fn name_at(&self, address: IpAddr) -> Option<String> {
        let IpAddr::V4(address) = address else { return None };
        lock(&self.0).get(address.to_bits().checked_sub(FIRST)? as usize).cloned()
    }
}
