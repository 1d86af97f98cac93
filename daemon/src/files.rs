//! Writing the core's own files.

use std::fs::{self, File, OpenOptions};
use std::io::{ErrorKind, Write as _};
use std::os::unix::fs::OpenOptionsExt as _;
use std::path::Path;
use std::sync::Mutex;

use anyhow::{Context as _, Result};
use drp_privsep::lock;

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
    file.write_all(content)
        .and_then(|()| file.sync_all())
        .inspect_err(|_| drop(fs::remove_file(&draft)))?;
    fs::rename(&draft, path)?;
    Ok(File::open(path.parent().unwrap_or(path))?.sync_all()?)
}
