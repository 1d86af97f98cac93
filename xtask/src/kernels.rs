//! Guest kernels: choosing among Debian's builds, and unpacking them without installing them.

use std::fmt;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Mutex, OnceLock};

use anyhow::{Context as _, Result};

use crate::archive::{self, Build};
use crate::shell::{Run as _, cache};

/// The series whose oldest build is tested as well as their newest.
const LONG_TERM: [[u32; 2]; 3] = [[6, 1], [6, 12], [6, 18]];

/// What a guest needs to see the host's files. It loads other modules on demand.
const BOOT_MODULES: [&str; 3] = ["virtio_pci", "9pnet_virtio", "9p"];

/// Drivers for real hardware make up most of a package, and slow `depmod` down. Tests need `veth`.
const UNUSED_MODULES: [&str; 6] = [
    "*/kernel/sound",
    "*/kernel/drivers/[!bnv]*",
    "*/kernel/drivers/n[!e]*",
    "*/kernel/drivers/net/[!v]*",
    "*/kernel/drivers/net/v[!e]*",
    "*/kernel/net/[!9cu]*",
];
/// A file that lists those patterns, so that a kernel is unpacked again when they change.
const LEFT_OUT: &str = "left-out";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Kernel(&'static Build);

impl Kernel {
    pub fn oldest() -> Result<Self> {
        Self::named("oldest")
    }

    pub fn newest() -> Result<Self> {
        Self::named("newest")
    }

    /// `oldest`, `newest`, the newest build of a series such as `6.12`, or a build such as `6.1.0-50`.
    pub fn named(name: &str) -> Result<Self> {
        let builds = builds()?;
        let found = match name {
            "oldest" => builds.iter().find(|build| build.has_modules),
            "newest" => builds.iter().rfind(|build| build.has_modules),
            _ => builds
                .iter()
                .filter(|build| build.is_called(name))
                .max_by_key(|build| build.has_modules),
        };
        found.map(Self).with_context(|| {
            let known = Vec::from_iter(Self::sample(builds).map(|kernel| kernel.to_string()));
            format!("Debian's archive has no Linux {name}; it has {}", known.join(", "))
        })
    }

    /// The newest build of every series, and the oldest of each long-term one.
    pub fn of_every_series() -> Result<Vec<Self>> {
        Ok(Self::sample(builds()?).collect())
    }

    fn sample(builds: &'static [Build]) -> impl Iterator<Item = Self> {
        builds.chunk_by(|one, other| one.series() == other.series()).flat_map(|series| {
            let is_long_term = LONG_TERM.iter().any(|long| long == series[0].series());
            let oldest = series.first().filter(|_| is_long_term && series.len() > 1);
            oldest.into_iter().chain(series.last()).map(Self)
        })
    }

    pub fn has_modules(self) -> bool {
        self.0.has_modules
    }

    /// The unpacked packages, which are downloaded on first use.
    pub fn root(self) -> Result<PathBuf> {
        static FETCHING: Mutex<()> = Mutex::new(());
        let _turn = FETCHING.lock();
        let root = cache().join("kernels").join(&self.0.release);
        if fs::read_to_string(root.join(LEFT_OUT)).ok() != Some(UNUSED_MODULES.join("\n")) {
            self.unpack(&root)?;
        }
        if !root.join("lib").exists() {
            std::os::unix::fs::symlink("usr/lib", root.join("lib"))?;
        }
        let index = root.join("lib/modules").join(&self.0.release).join("modules.dep");
        if self.has_modules() && !index.exists() {
            Command::new("/sbin/depmod").arg("--basedir").arg(&root).arg(&self.0.release).run()?;
        }
        Ok(root)
    }

    fn unpack(self, root: &Path) -> Result<()> {
        fs::create_dir_all(cache().join("kernels"))?;
        let scratch = tempfile::tempdir_in(cache())?;
        let (packages, unpacked) = (self.0.download(scratch.path())?, scratch.path().join("root"));
        fs::create_dir(&unpacked)?;
        for package in packages {
            Command::new("bash")
                .args(["-o", "pipefail", "-c", r#"dpkg-deb --fsys-tarfile "$0" | tar -x "$@""#])
                .arg(package)
                .args(UNUSED_MODULES.map(|pattern| format!("--exclude={pattern}")))
                .current_dir(&unpacked)
                .run()?;
        }
        fs::write(unpacked.join(LEFT_OUT), UNUSED_MODULES.join("\n"))?;
        if root.exists() {
            fs::remove_dir_all(root)?;
        }
        Ok(fs::rename(unpacked, root)?)
    }

    pub fn image(self) -> Result<PathBuf> {
        let (root, release) = (self.root()?, &self.0.release);
        let places = [format!("boot/vmlinuz-{release}"), format!("lib/modules/{release}/vmlinuz")];
        let found = places.iter().map(|place| root.join(place)).find(|image| image.exists());
        found.with_context(|| format!("{} holds no kernel; remove it", root.display()))
    }

    /// The files of [`BOOT_MODULES`] and of what they depend on, in the order of loading.
    pub fn boot_modules(self) -> Result<Vec<PathBuf>> {
        anyhow::ensure!(
            self.has_modules(),
            "the archive has no modules for Linux {self}, so only `cargo xtask kernels` can boot it"
        );
        let plan = Command::new("/sbin/modprobe")
            .args(["--config", "/dev/null", "--show-depends", "--all", "--set-version"])
            .args([&self.0.release, "--dirname"])
            .arg(self.root()?)
            .args(BOOT_MODULES)
            .read()?;
        let mut modules: Vec<PathBuf> = Vec::new();
        for module in plan.lines().filter_map(|line| line.strip_prefix("insmod ")) {
            let module = module.trim().into();
            if !modules.contains(&module) {
                modules.push(module);
            }
        }
        Ok(modules)
    }
}

impl fmt::Display for Kernel {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.0.release.trim_end_matches("-amd64"))
    }
}

fn builds() -> Result<&'static [Build]> {
    static BUILDS: OnceLock<Result<Vec<Build>>> = OnceLock::new();
    BUILDS.get_or_init(archive::builds).as_deref().map_err(|error| anyhow::anyhow!("{error:#}"))
}
