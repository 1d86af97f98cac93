//! SHA-256, and random bytes.

use std::io;

use ring::digest::{SHA256, digest};
use rustix::rand::{GetRandomFlags, getrandom};

pub fn sha256(bytes: &[u8]) -> [u8; 32] {
    let digest = digest(&SHA256, bytes);
    std::array::from_fn(|index| digest.as_ref()[index])
}

/// The kernel fills a request of up to 256 bytes whole.
pub fn random<const N: usize>() -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    getrandom(&mut bytes, GetRandomFlags::empty())?;
    Ok(bytes)
}

/// A name that nobody can guess.
pub fn unique_name() -> io::Result<String> {
    Ok(format!("drp-{}", hex::encode(random::<16>()?)))
}
