//! Files and directories that only root may change.

use std::fs::{self, DirBuilder, Metadata};
use std::os::unix::fs::{DirBuilderExt as _, MetadataExt as _};
use std::path::Path;

use anyhow::{Context as _, Result, ensure};

/// Fails if anyone but root, or this process's own user, could have written what `metadata` describes.
pub fn check(path: &Path, metadata: &Metadata) -> Result<()> {
    let owners = [0, rustix::process::geteuid().as_raw()];
    ensure!(
        owners.contains(&metadata.uid()) && metadata.mode() & 0o022 == 0,
        "{0} can be changed by users other than root; run `chown root {0} && chmod go-w {0}`",
        path.display()
    );
    Ok(())
}

/// Makes a directory if it is missing, and [checks](check) it.
pub fn directory(path: &Path, mode: u32) -> Result<()> {
    let make = || {
        DirBuilder::new().recursive(true).mode(0o755).create(path.parent().unwrap_or(path))?;
        DirBuilder::new().recursive(true).mode(mode).create(path)?;
        fs::metadata(path)
    };
    check(path, &make().with_context(|| format!("cannot make {}", path.display()))?)
}
