//! Files and directories that only the daemon's own user may change.

use std::fs::{self, DirBuilder, File, Metadata, OpenOptions};
use std::io::{ErrorKind, Write as _};
use std::os::unix::fs::{DirBuilderExt as _, MetadataExt as _, OpenOptionsExt as _};
use std::path::Path;
use std::sync::Mutex;

use anyhow::{Context as _, Result, ensure};

use crate::daemon::lock;

/// Fails if anyone else could have written what `metadata` describes.
pub fn ensure_ours(path: &Path, metadata: &Metadata) -> Result<()> {
    ensure!(
        metadata.uid() == rustix::process::geteuid().as_raw() && metadata.mode() & 0o022 == 0,
        "{0} can be changed by users other than root; run `chown root {0} && chmod go-w {0}`",
        path.display()
    );
    Ok(())
}

/// Makes a directory if it is missing, and checks that it is ours.
pub fn own_directory(path: &Path, mode: u32) -> Result<()> {
    let make = || {
        DirBuilder::new().recursive(true).mode(0o755).create(path.parent().unwrap_or(path))?;
        DirBuilder::new().recursive(true).mode(mode).create(path)?;
        fs::metadata(path)
    };
    ensure_ours(path, &make().with_context(|| format!("cannot make {}", path.display()))?)
}

/// Reads a secret, first storing what `make` returns if there is none.
pub fn secret(path: &Path, make: impl FnOnce() -> Result<Vec<u8>>) -> Result<Vec<u8>> {
    match fs::read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            make().and_then(|secret| replace(path, &secret).map(|()| secret))
        }
        read => read.map_err(anyhow::Error::from),
    }
    .with_context(|| format!("cannot read or make {}", path.display()))
}

/// Stores a file that only we may read. A crash cannot leave half.
pub fn replace(path: &Path, content: &[u8]) -> Result<()> {
    static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());
    let (_turn, draft) = (lock(&ONE_AT_A_TIME), path.with_extension("new"));
    let mut file =
        OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
    file.write_all(content)?;
    file.sync_all()?;
    fs::rename(&draft, path)?;
    Ok(File::open(path.parent().unwrap_or(path))?.sync_all()?)
}
