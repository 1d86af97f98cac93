//! Compiling the kernel programs. The object is committed, so that installing `drpd` needs no
//! LLVM, and a stamp beside it names the sources and toolchain that it came from.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context as _, Result, ensure};
use ring::digest::{Context, SHA256, digest};

use crate::btf;
use crate::packages::{self, Package};
use crate::shell::{Run as _, cache, cargo, project, say};

const OBJECT: &str = "crates/enforcer-bpf/bpf/drp.bpf.o";
const STAMP: &str = "crates/enforcer-bpf/bpf/drp.bpf.stamp";
const SOURCES: [&str; 4] = ["common/Cargo.toml", "common/src", "ebpf/Cargo.toml", "ebpf/src"];

const TARGET: &str = "bpfel-unknown-none";
const FLAGS: [&str; 3] =
    ["-Ctarget-cpu=v3", "-Clink-arg=--btf", "--cfg=bpf_target_arch=\"x86_64\""];

/// Debian's compiler, which comes with a `core` for BPF.
const RUSTC: &str = "/usr/bin/rustc";
const LLVM: &str = "/usr/lib/llvm-22/bin";
const LINKER_VERSION: &str = "0.13.0";
const TOOLCHAIN: &[Package] = &[
    ("rustc-web", RUSTC),
    ("libstd-rust-web-dev-bpf", "/usr/lib/rustlib/bpfel-unknown-none"),
    ("rust-web-clippy", "/usr/bin/cargo-clippy"),
];
const FOR_LINKER: Package = ("llvm-22-dev", "/usr/lib/llvm-22/bin/llvm-config");

pub fn write() -> Result<()> {
    let object = build()?;
    fs::write(STAMP, stamp(&object, &toolchain()?)?)?;
    fs::write(OBJECT, &object)?;
    say(format_args!("wrote {OBJECT} ({} KiB)", object.len() >> 10));
    Ok(())
}

pub fn check() -> Result<()> {
    let (committed, stamped_with) = check_stamp()?;
    let rebuilt = build()?;
    if toolchain()? == stamped_with {
        ensure!(
            rebuilt == committed,
            "the same toolchain builds other bytes than {OBJECT}; run `cargo xtask build-ebpf`"
        );
        say("the stamp is current, and a rebuild gives the same bytes");
    } else {
        say(format_args!(
            "the stamp is current; bytes were not compared, since it names another toolchain: {stamped_with}"
        ));
    }
    Ok(())
}

/// Fails if the object is not the one for these sources. Returns it, and the stamp's toolchain.
pub fn check_stamp() -> Result<(Vec<u8>, String)> {
    let (object, recorded) = (fs::read(OBJECT)?, fs::read_to_string(STAMP)?);
    let toolchain =
        recorded.lines().find_map(|line| line.strip_prefix("toolchain ")).unwrap_or_default();
    ensure!(
        stamp(&object, toolchain)? == recorded,
        "{OBJECT} is stale; run `cargo xtask build-ebpf`"
    );
    Ok((object, toolchain.to_owned()))
}

pub fn clippy() -> Result<()> {
    packages::ensure_installed(TOOLCHAIN)?;
    let mut clippy = Command::new("/usr/bin/cargo-clippy");
    for_bpf(clippy.arg("clippy"))?.args(["--", "--deny", "warnings"]).run()
}

fn build() -> Result<Vec<u8>> {
    packages::ensure_installed(&[TOOLCHAIN, &[FOR_LINKER]].concat())?;
    if !linker_version().is_ok_and(|version| version.ends_with(LINKER_VERSION)) {
        say(format_args!(
            "installing bpf-linker {LINKER_VERSION} with cargo, under {}",
            cache().display()
        ));
        cargo()
            .args(["install", "bpf-linker", "--version", LINKER_VERSION, "--no-default-features"])
            .args(["--features", "llvm-22", "--root"])
            .arg(cache())
            .env("PATH", search_path()?)
            .run()?;
    }
    for_bpf(cargo().arg("build"))?.run()?;
    let built = cache().join("ebpf").join(TARGET).join("ebpf/drp-ebpf");
    let stripped = built.with_extension("o");
    Command::new(Path::new(LLVM).join("llvm-strip"))
        .arg("--strip-debug")
        .arg(built)
        .arg("-o")
        .arg(&stripped)
        .run()?;
    let mut object = fs::read(stripped)?;
    btf::sort_forward_declarations(&mut object)?;
    Ok(object)
}

fn for_bpf(cargo: &mut Command) -> Result<&mut Command> {
    // The object must not depend on where the project or its dependencies are unpacked.
    let home = std::env::var_os("CARGO_HOME")
        .map(PathBuf::from)
        .or_else(|| Some(std::env::home_dir()?.join(".cargo")));
    let registries = fs::read_dir(home.context("HOME is not set")?.join("registry/src"))?;
    let mut flags = FLAGS.map(str::to_owned).to_vec();
    flags.push(format!("--remap-path-prefix={}=.", project().display()));
    for registry in registries {
        flags.push(format!("--remap-path-prefix={}=deps", registry?.path().display()));
    }
    Ok(cargo
        .args([
            "--locked",
            "--package",
            "drp-ebpf",
            "--profile",
            "ebpf",
            "--target",
            TARGET,
            "--target-dir",
        ])
        .arg(cache().join("ebpf"))
        .env("PATH", search_path()?)
        .env("RUSTC", RUSTC)
        .env("RUSTC_BOOTSTRAP", "1")
        .env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f")))
}

fn search_path() -> Result<std::ffi::OsString> {
    let inherited = std::env::var_os("PATH").unwrap_or_default();
    let first = [cache().join("bin"), LLVM.into()];
    Ok(std::env::join_paths(first.into_iter().chain(std::env::split_paths(&inherited)))?)
}

fn linker_version() -> Result<String> {
    Ok(Command::new("bpf-linker")
        .arg("--version")
        .env("PATH", search_path()?)
        .read()?
        .trim()
        .to_owned())
}

fn toolchain() -> Result<String> {
    let rustc = Command::new(RUSTC).arg("--version").read()?;
    let llvm = Command::new(Path::new(LLVM).join("llvm-config")).arg("--version").read()?;
    Ok(format!("{}; {}; LLVM {}", rustc.trim(), linker_version()?, llvm.trim()))
}

fn stamp(object: &[u8], toolchain: &str) -> Result<String> {
    let mut sources = Context::new(&SHA256);
    sources.update(FLAGS.join(" ").as_bytes());
    SOURCES.iter().try_for_each(|path| hash_tree(Path::new(path), &mut sources))?;
    let (sources, object) = (hex::encode(sources.finish()), hex::encode(digest(&SHA256, object)));
    Ok(format!("sources sha256:{sources}\nobject sha256:{object}\ntoolchain {toolchain}\n"))
}

fn hash_tree(path: &Path, hash: &mut Context) -> Result<()> {
    if path.is_dir() {
        let mut entries: Vec<PathBuf> =
            fs::read_dir(path)?.map(|entry| Ok(entry?.path())).collect::<Result<_>>()?;
        entries.sort();
        return entries.iter().try_for_each(|entry| hash_tree(entry, hash));
    }
    if path.extension().is_some_and(|kind| kind == "rs" || kind == "toml") {
        let content = fs::read(path)?;
        hash.update(format!("\n{} {}\n", path.display(), content.len()).as_bytes());
        hash.update(&content);
    }
    Ok(())
}
