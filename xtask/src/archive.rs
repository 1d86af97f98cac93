//! The kernel builds in Debian's archive, listed and downloaded with a private apt state so that the
//! machine's own sources stay as they are.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context as _, Result, ensure};

use crate::packages;
use crate::shell::{Run as _, cache, say};

/// The suites on the main mirror that have kernels. The security suite has a mirror of its own.
const SUITES: [&str; 3] = ["bookworm", "bookworm-backports", "trixie-backports"];
const SECURITY_SUITE: &str = "bookworm-security";

/// How long the list of packages is used before it is fetched again.
const MAX_LIST_AGE: Duration = Duration::from_secs(24 * 3600);

/// One build of Linux for amd64.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Build {
    /// The numbers in `release`, by which builds are ordered.
    numbers: Vec<u32>,
    /// What `uname -r` prints.
    pub release: String,
    /// The packages that hold its image and its modules.
    packages: Vec<String>,
    /// The archive has dropped the modules of some series, and kept their images.
    pub has_modules: bool,
}

impl Build {
    /// Such as `[6, 12]`.
    pub fn series(&self) -> &[u32] {
        &self.numbers[..2]
    }

    /// Whether `name` is this build's series (`6.12`), or a longer start of its release.
    pub fn is_called(&self, name: &str) -> bool {
        let rest = self.release.strip_prefix(name);
        rest.is_some_and(|rest| !rest.starts_with(|next: char| next.is_ascii_digit()))
    }

    /// Downloads its packages into `directory`, and returns the files.
    pub fn download(&self, directory: &Path) -> Result<Vec<PathBuf>> {
        say(format_args!("downloading Linux {} for the guest; it is not installed", self.release));
        apt("apt-get")
            .args(["-qq", "download"])
            .args(&self.packages)
            .current_dir(directory)
            .run()?;
        fs::read_dir(directory)?.map(|entry| Ok(entry?.path())).collect()
    }
}

/// Every build in the archive, oldest first.
pub fn builds() -> Result<Vec<Build>> {
    if !packages::is_debian() {
        return unpacked_by_hand();
    }
    let list = directory().join("packages");
    let age = fs::metadata(&list).and_then(|list| list.modified()).map(|time| time.elapsed());
    if !matches!(age, Ok(Ok(age)) if age < MAX_LIST_AGE) {
        match list_packages() {
            Ok(names) => fs::write(&list, names)?,
            Err(error) if list.exists() => say(format_args!("using an old list: {error:#}")),
            Err(error) => return Err(error),
        }
    }
    Ok(builds_among(&fs::read_to_string(list)?.lines().collect()))
}

/// Elsewhere, the builds are those that the user has unpacked.
fn unpacked_by_hand() -> Result<Vec<Build>> {
    let kernels = cache().join("kernels");
    let releases = fs::read_dir(&kernels).into_iter().flatten().flatten();
    let names = releases.flat_map(|release| {
        ["image", "binary", "base", "modules"]
            .map(|part| format!("linux-{part}-{}", release.file_name().display()))
    });
    let builds = builds_among(&Vec::from_iter(names).iter().map(String::as_str).collect());
    ensure!(
        !builds.is_empty(),
        "only Debian can fetch a guest's kernel; unpack one of its linux-image-RELEASE packages into {}/RELEASE with `dpkg-deb -x`",
        kernels.display()
    );
    Ok(builds)
}

/// Installs a package on this machine from Debian 12's backports.
pub fn install_backport(package: &str) -> Result<()> {
    ensure!(packages::is_debian(), "the installed {package} is too old; install a later one");
    builds()?;
    let options = apt("apt-get");
    packages::install(options.get_args(), &[&format!("--target-release={}", SUITES[1]), package])
}

fn builds_among(packages: &BTreeSet<&str>) -> Vec<Build> {
    let build = |image: &&str| {
        let release = image.strip_prefix("linux-image-")?;
        // Such as `6.1.0-50` or `6.12.90+deb12.1`. Another flavour has a word here, as `-cloud`.
        let numbers = release.strip_suffix("-amd64")?.replace("+deb", ".");
        let numbers = numbers.split(['.', '-']).map(|number| number.parse().ok());
        let numbers = numbers.collect::<Option<Vec<u32>>>().filter(|numbers| numbers.len() > 2)?;
        // From 6.19, `linux-image-*` is empty and depends on these.
        let mut parts =
            ["binary", "base", "modules"].map(|part| format!("linux-{part}-{release}")).to_vec();
        parts.retain(|part| packages.contains(part.as_str()));
        let is_split = numbers[..2] >= [6, 19][..];
        (!is_split || parts.first()?.starts_with("linux-binary-")).then(|| Build {
            numbers,
            release: release.to_owned(),
            has_modules: !is_split || parts.len() == 3,
            packages: if is_split { parts } else { vec![(*image).to_owned()] },
        })
    };
    Vec::from_iter(BTreeSet::from_iter(packages.iter().filter_map(build)))
}

fn list_packages() -> Result<String> {
    for part in ["lists/partial", "cache/archives/partial", "parts"] {
        fs::create_dir_all(directory().join(part))?;
    }
    let (main, security) = (mirror("Debian")?, mirror("Debian-Security")?);
    let suites =
        SUITES.map(|suite| (&main, suite)).into_iter().chain([(&security, SECURITY_SUITE)]);
    let sources = suites.map(|(mirror, suite)| format!("deb [arch=amd64] {mirror} {suite} main\n"));
    fs::write(directory().join("sources.list"), String::from_iter(sources))?;
    apt("apt-get").args(["-qq", "update"]).run()?;
    apt("apt-cache").args(["pkgnames", "linux-"]).read()
}

/// The mirror that this machine uses for the archive with this label.
fn mirror(label: &str) -> Result<String> {
    packages::update_lists()?;
    let mirrors = Command::new("apt-get")
        .args(["indextargets", "--format", "$(REPO_URI)", &format!("Label: {label}")])
        .read()?;
    let first = mirrors.lines().next().map(str::to_owned);
    first.with_context(|| format!("apt has no source labelled {label}; add one to its sources"))
}

fn directory() -> PathBuf {
    cache().join("apt")
}

fn apt(program: &str) -> Command {
    let mut command = Command::new(program);
    for (option, path) in [
        ("Dir::Etc::SourceList", "sources.list"),
        ("Dir::Etc::SourceParts", "parts"),
        ("Dir::State::Lists", "lists"),
        ("Dir::Cache", "cache"),
    ] {
        command.arg("-o").arg(format!("{option}={}", directory().join(path).display()));
    }
    command.args(["-o", "APT::Sandbox::User=root"]);
    command
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn builds_are_ordered_by_number_and_other_flavours_are_left_out() {
        let packages = "linux-image-amd64 linux-image-6.12-amd64 linux-image-6.12.100+deb12-amd64
            linux-image-6.12.43+deb12-amd64 linux-image-6.12.43+deb12-cloud-amd64
            linux-image-6.1.0-50-amd64 linux-image-6.1.0-50-amd64-dbg
            linux-image-7.0.4+deb13-amd64 linux-binary-7.0.4+deb13-amd64
            linux-image-7.3.4+deb13-amd64 linux-binary-7.3.4+deb13-amd64
            linux-base-7.3.4+deb13-amd64 linux-modules-7.3.4+deb13-amd64
            linux-image-7.3.8+deb13-amd64 linux-modules-7.3.8+deb13-amd64";
        let builds = builds_among(&packages.split_whitespace().collect());
        assert_eq!(
            Vec::from_iter(builds.iter().map(|build| (build.release.as_str(), build.has_modules))),
            [
                ("6.1.0-50-amd64", true),
                ("6.12.43+deb12-amd64", true),
                ("6.12.100+deb12-amd64", true),
                ("7.0.4+deb13-amd64", false),
                ("7.3.4+deb13-amd64", true),
            ]
        );
        let called = |name| builds.iter().filter(|build| build.is_called(name)).count();
        assert_eq!(["6.1", "6.12", "6.1.0-5", "6.1.0-50"].map(called), [1, 2, 0, 1]);
    }
}
