//! Guest kernels: Debian's, downloaded and unpacked but never installed.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context as _, Result};

use crate::packages;
use crate::shell::{Run as _, cache, say};

/// What the guest needs to see the host's files, the filesystems that tests mount, and one that
/// a test unloads.
const MODULES: [&str; 11] = [
    "virtio_pci",
    "9pnet_virtio",
    "9p",
    "overlay",
    "loop",
    "crc32c_generic",
    "ext4",
    "btrfs",
    "configfs",
    "fuse",
    "minix",
];

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Series {
    #[value(name = "6.1")]
    V6_1,
    #[value(name = "6.12")]
    V6_12,
}

impl Series {
    pub const ALL: [Self; 2] = [Self::V6_1, Self::V6_12];

    pub fn name(self) -> &'static str {
        match self {
            Self::V6_1 => "6.1",
            Self::V6_12 => "6.12",
        }
    }
}

pub struct Kernel {
    pub image: PathBuf,
    /// In the order in which they must be loaded.
    pub modules: Vec<PathBuf>,
}

impl Kernel {
    pub fn fetch(series: Series) -> Result<Self> {
        let root = cache().join("kernels").join(series.name());
        if !root.exists() {
            download(series, &root)?;
        }
        let images = fs::read_dir(root.join("boot"))?.flatten().map(|entry| entry.file_name());
        let release = images
            .filter_map(|name| Some(name.to_str()?.strip_prefix("vmlinuz-")?.to_owned()))
            .next();
        let release =
            release.with_context(|| format!("{} holds no kernel; remove it", root.display()))?;
        if !root.join("lib").exists() {
            std::os::unix::fs::symlink("usr/lib", root.join("lib"))?;
        }
        if !root.join("lib/modules").join(&release).join("modules.dep").exists() {
            Command::new("/sbin/depmod").arg("--basedir").arg(&root).arg(&release).run()?;
        }

        let plan = Command::new("/sbin/modprobe")
            .args([
                "--config",
                "/dev/null",
                "--show-depends",
                "--all",
                "--set-version",
                &release,
                "--dirname",
            ])
            .arg(&root)
            .args(MODULES)
            .read()?;
        let mut modules: Vec<PathBuf> = Vec::new();
        for module in plan
            .lines()
            .filter_map(|line| line.strip_prefix("insmod "))
            .map(|path| path.trim().into())
        {
            if !modules.contains(&module) {
                modules.push(module);
            }
        }
        Ok(Self { image: root.join("boot").join(format!("vmlinuz-{release}")), modules })
    }
}

fn download(series: Series, root: &Path) -> Result<()> {
    let by_hand = || {
        format!(
            "no kernel {0} can be fetched here; unpack Debian 12's linux-image-{0}.*-amd64 into {1} with `dpkg-deb -x`",
            series.name(),
            root.display()
        )
    };
    anyhow::ensure!(packages::is_debian(), by_hand());
    say(format_args!(
        "downloading Debian's kernel {} for the guest; it is not installed",
        series.name()
    ));
    packages::update_lists()?;
    let package = package_for(series).with_context(by_hand)?;

    fs::create_dir_all(root.parent().unwrap_or(root))?;
    let scratch = tempfile::tempdir_in(cache())?;
    Command::new("apt-get")
        .args(["-qq", "-o", "APT::Sandbox::User=root", "download", &package])
        .current_dir(&scratch)
        .run()?;
    let archive = fs::read_dir(&scratch)?.next().context("apt-get downloaded nothing")??.path();
    let unpacked = scratch.path().join("unpacked");
    Command::new("dpkg-deb").arg("-x").arg(archive).arg(&unpacked).run()?;
    Ok(fs::rename(unpacked, root)?)
}

/// The current image of a series, which one of Debian's metapackages depends on.
fn package_for(series: Series) -> Option<String> {
    let wanted = format!("linux-image-{}.", series.name());
    ["linux-image-amd64".to_owned(), format!("linux-image-{}-amd64", series.name())]
        .iter()
        .find_map(|meta| {
            let depends = Command::new("apt-cache").args(["depends", meta]).output().ok()?.stdout;
            String::from_utf8(depends)
                .ok()?
                .split_whitespace()
                .find(|word| word.starts_with(&wanted))
                .map(str::to_owned)
        })
}
