//! Running the targets in `tests/fuzz`. Their seeds and corpora stay out of the project.

use std::fs;

use anyhow::Result;

use crate::packages;
use crate::shell::{Run as _, cache, cargo, say};

pub const TARGETS: [&str; 5] = ["receipt", "scope", "quote", "timestamp", "relay"];

pub fn run(targets: &[String], seconds: u32) -> Result<()> {
    packages::ensure_installed(&[("g++", "/usr/bin/g++"), ("openssl", "/usr/bin/openssl")])?;
    let (work, seeds) = (cache().join("fuzz"), cache().join("fuzz/seeds"));
    // A corpus is signed with the keys of its seeds.
    if !seeds.exists() {
        cargo().args(["run", "--locked", "--example", "fuzz_seeds"]).arg(&seeds).run()?;
    }
    for target in targets {
        let corpus = work.join("corpus").join(target);
        fs::create_dir_all(&corpus)?;
        say(format_args!("fuzzing {target} for {seconds} s"));
        // Sanitizers need a nightly compiler, and these parsers have no `unsafe`.
        packages::cargo_tool("fuzz", "0.13.2")?
            .args(["run", "--fuzz-dir=tests/fuzz"])
            .args(["--sanitizer=none", "--features=targets,libfuzzer-sys/link_libfuzzer"])
            .arg("--target-dir")
            .args([work.join("build"), target.into(), corpus, seeds.join(target), "--".into()])
            .args([format!("-max_total_time={seconds}"), "-timeout=20".to_owned()])
            .args(["-verbosity=0", "-print_funcs=0", "-print_final_stats=1"])
            .arg(format!("-artifact_prefix={}/{target}-", work.display()))
            .env("DRP_FUZZ_SEEDS", &seeds)
            .run()?;
    }
    Ok(())
}
