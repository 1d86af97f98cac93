//! What must hold of the parsers, whatever they are given. `cargo xtask fuzz` looks for inputs that
//! break it, and each that it has found is in `findings/`, which the tests replay.
//!
//! No input may cause a panic. And whatever verifies must say what one of the seeds says, since a
//! fuzzer cannot sign.

#![allow(clippy::unwrap_used, reason = "a target fails by panicking")]

mod quote;
mod receipt;
mod relay;
mod scope;
mod timestamp;

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

/// The targets. Each is also the name of its directory among the seeds, and among the findings.
pub const TARGETS: [&str; 5] = ["receipt", "scope", "quote", "timestamp", "relay"];

/// Checks an input. If that is signed by a key that is trusted, it returns what was signed.
type Check = Box<dyn Fn(&[u8]) -> Option<String> + Send + Sync>;

/// Writes a directory of seeds for each target, and beside those the roots that they lead to.
pub fn write_seeds(directory: &Path) {
    for name in TARGETS {
        fs::create_dir_all(directory.join(name)).unwrap();
        let seeds = match name {
            "receipt" => receipt::seeds(),
            "scope" => scope::seeds(),
            "quote" => quote::seeds(directory),
            "timestamp" => timestamp::seeds(directory),
            _ => relay::seeds(),
        };
        for (number, seed) in seeds.iter().enumerate() {
            fs::write(directory.join(name).join(number.to_string()), seed).unwrap();
        }
    }
}

/// The content of each file in a directory, if there is one.
pub fn inputs_in(directory: &Path) -> Vec<Vec<u8>> {
    let files = fs::read_dir(directory).into_iter().flatten();
    files.map(|file| fs::read(file.unwrap().path()).unwrap()).collect()
}

/// One of the [`TARGETS`].
pub struct Target {
    check: Check,
    /// What its seeds say.
    pub genuine: BTreeSet<String>,
}

impl Target {
    /// `seeds` is what [`write_seeds`] wrote.
    pub fn new(name: &str, seeds: &Path) -> Self {
        let check: Check = match name {
            "receipt" => Box::new(receipt::check),
            "scope" => Box::new(scope::check),
            "quote" => quote::checker(seeds),
            "timestamp" => timestamp::checker(seeds),
            _ => Box::new(relay::check),
        };
        let genuine = inputs_in(&seeds.join(name)).iter().filter_map(|seed| check(seed)).collect();
        Self { check, genuine }
    }

    /// Panics if the input breaks something.
    pub fn run(&self, input: &[u8]) {
        if let Some(said) = (self.check)(input) {
            assert!(self.genuine.contains(&said), "this was never signed: {said}");
        }
    }
}

/// For a process that has one target, and whose seeds are in `DRP_FUZZ_SEEDS`.
pub fn run(name: &str, input: &[u8]) {
    static TARGET: OnceLock<Target> = OnceLock::new();
    let seeds = || std::env::var_os("DRP_FUZZ_SEEDS").expect("use `cargo xtask fuzz`");
    TARGET.get_or_init(|| Target::new(name, &PathBuf::from(seeds()))).run(input);
}
