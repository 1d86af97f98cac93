//! The Debian package.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt as _;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context as _, Result};

use crate::build::{Programs, find};
use crate::shell::{Run as _, cache, say};
use crate::{notices, packages};

const VERSION: &str = env!("CARGO_PKG_VERSION");
const UNITS: [&str; 4] =
    ["drpd.service", "drp-sessions.service", "drp-log.service", "drp-witness.service"];

/// Packs release builds of the two programs, and returns the file.
pub fn build(programs: &Programs) -> Result<PathBuf> {
    packages::ensure_installed(&[("dpkg-dev", "/usr/bin/dpkg-shlibdeps")])?;
    fs::create_dir_all(cache())?;
    let scratch = tempfile::tempdir_in(cache())?;
    let root = &scratch.path().join("debian/drp");
    add_programs(root, programs)?;
    add_documents(&root.join("usr/share/doc/drp"))?;
    put(&root.join("etc/drp/drpd.toml"), fs::read("packaging/drpd.toml")?, 0o644)?;
    for unit in UNITS {
        let text = fs::read_to_string(Path::new("systemd").join(unit))?;
        let text = text.replace("/usr/local/bin/", "/usr/bin/");
        put(&root.join("lib/systemd/system").join(unit), text, 0o644)?;
    }
    put(&root.join("usr/lib/sysusers.d/drp.conf"), fs::read("packaging/sysusers.conf")?, 0o644)?;
    shell(root, "gzip -9n usr/share/man/man1/*; chmod -R u+w,go=rX .")?;
    add_control(scratch.path(), root)?;

    let package = cache().join(format!("drp_{VERSION}_amd64.deb"));
    let committed = Command::new("git").args(["log", "-1", "--format=%ct"]).read();
    Command::new("dpkg-deb")
        .args(["--root-owner-group", "--build"])
        .args([root, &package])
        .envs(committed.map(|time| ("SOURCE_DATE_EPOCH", time.trim().to_owned())))
        .read()?;
    say(format_args!("wrote {}", package.display()));
    Ok(package)
}

fn add_programs(root: &Path, programs: &Programs) -> Result<()> {
    let share = root.join("usr/share");
    for name in ["drpd", "drpctl"] {
        let program = find(programs, name)?;
        put(&root.join("usr/bin").join(name), fs::read(program)?, 0o755)?;
        Command::new(program).arg("manual").arg(&share).run()?;
    }
    Ok(fs::rename(share.join("zsh/site-functions"), share.join("zsh/vendor-completions"))?)
}

/// The presets and profiles are built into `drpctl`. These copies are to start one's own from.
fn add_documents(directory: &Path) -> Result<()> {
    put(&directory.join("copyright"), notices::copyright()?, 0o644)?;
    Command::new("cp").args(["-R", "README.md", "SECURITY.md", "docs"]).arg(directory).run()?;
    for examples in ["examples", "crates/authoring/presets", "crates/authoring/profiles"] {
        Command::new("cp").args(["-R", examples]).arg(directory).run()?;
    }
    Ok(())
}

fn add_control(scratch: &Path, root: &Path) -> Result<()> {
    let size = shell(root, "du -sk --apparent-size . | cut -f1")?;
    let sums = shell(root, "find lib usr -type f | sort | xargs md5sum")?;
    let control = root.join("DEBIAN");
    put(&control.join("md5sums"), sums, 0o644)?;
    put(&control.join("conffiles"), "/etc/drp/drpd.toml\n", 0o644)?;
    for script in ["preinst", "postinst", "prerm", "postrm"] {
        put(&control.join(script), fs::read(Path::new("packaging/debian").join(script))?, 0o755)?;
    }
    fs::set_permissions(&control, Permissions::from_mode(0o755))?;

    let libraries = shell(scratch, "touch debian/control; dpkg-shlibdeps -O debian/drp/usr/bin/*")?;
    let (_, depends) = libraries.trim().split_once('=').context("no library was found")?;
    let text = fs::read_to_string("packaging/debian/control")?
        .replace("@VERSION@", VERSION)
        .replace("@SIZE@", size.trim())
        .replace("@DEPENDS@", depends);
    put(&control.join("control"), text, 0o644)
}

fn put(path: &Path, content: impl AsRef<[u8]>, mode: u32) -> Result<()> {
    path.parent().map_or(Ok(()), fs::create_dir_all)?;
    fs::write(path, content)?;
    Ok(fs::set_permissions(path, Permissions::from_mode(mode))?)
}

fn shell(directory: &Path, script: &str) -> Result<String> {
    Command::new("sh").args(["-ec", script]).current_dir(directory).read()
}
