//! configfs-tsm, which both vendors have from Linux 6.7 on
//! (`Documentation/ABI/testing/configfs-tsm`).
//!
//! Each request has a directory of its own. Its `generation` counts the writes to it, so it shows
//! both a write by someone else and one of ours that the kernel dropped when the file was closed.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read as _, Write as _};
use std::path::PathBuf;
use std::process;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::UNIX_EPOCH;

use crate::interface::{Failure, Found, Interface, Provider};

/// The most that is read of one attribute.
const MAX_ATTRIBUTE: u64 = 1 << 20;

/// The `report` directory. Paths are relative to it.
pub trait Files: Send + Sync {
    /// Makes a directory, which the kernel fills.
    fn create(&self, entry: &str) -> io::Result<()>;
    /// Removes one.
    fn remove(&self, entry: &str) -> io::Result<()>;
    /// Reads an attribute to its end.
    fn read(&self, path: &str) -> io::Result<Vec<u8>>;
    /// Opens, writes and closes an attribute.
    fn write(&self, path: &str, content: &[u8]) -> io::Result<()>;
}

/// The real one.
pub struct Directory(pub PathBuf);

impl Files for Directory {
    fn create(&self, entry: &str) -> io::Result<()> {
        fs::create_dir(self.0.join(entry))
    }

    fn remove(&self, entry: &str) -> io::Result<()> {
        fs::remove_dir(self.0.join(entry))
    }

    fn read(&self, path: &str) -> io::Result<Vec<u8>> {
        let mut content = Vec::new();
        File::open(self.0.join(path))?.take(MAX_ATTRIBUTE).read_to_end(&mut content)?;
        Ok(content)
    }

    fn write(&self, path: &str, content: &[u8]) -> io::Result<()> {
        File::options().write(true).open(self.0.join(path))?.write_all(content)
    }
}

/// The device behind `files`, or `None` if no driver provides quotes there.
pub fn open(files: impl Files + 'static) -> Result<Option<Found>, Failure> {
    let provider = match Entry::create(&files).and_then(|entry| entry.text("provider")).as_deref() {
        Ok("sev_guest") => Provider::SevSnp,
        Ok("tdx_guest") => Provider::Tdx,
        Ok(other) => {
            let other = String::from_iter(other.escape_debug().take(200));
            return Err(Failure::Lasting(format!(
                "this release has no support for quotes from `{other}`"
            )));
        }
        Err(error)
            if error.kind() == ErrorKind::NotFound || error.raw_os_error() == Some(libc::ENXIO) =>
        {
            return Ok(None);
        }
        Err(error) => return Err(Failure::Lasting(format!("cannot use configfs-tsm: {error}"))),
    };
    Ok(Some((provider, Box::new(Tsm { files, provider }))))
}

struct Tsm<F> {
    files: F,
    provider: Provider,
}

impl<F: Files> Interface for Tsm<F> {
    fn request(&self, report_data: &[u8; 64]) -> Result<(Vec<u8>, Vec<u8>), Failure> {
        let (entry, is_snp) = (Entry::create(&self.files)?, self.provider == Provider::SevSnp);
        let before = entry.generation()?;
        if is_snp {
            // The most privileged VMPL that this kernel may ask for is the one that it runs at.
            entry.write("privlevel", entry.text("privlevel_floor")?.as_bytes())?;
        }
        entry.write("inblob", report_data)?;
        let quote = entry.read("outblob")?;
        let table = if is_snp { entry.read("auxblob")? } else { Vec::new() };
        if entry.generation()?.wrapping_sub(before) != 1 + u64::from(is_snp) {
            return Err(Failure::Passing(
                "the request's generation changed: something else wrote to it".to_owned(),
            ));
        }
        Ok((quote, table))
    }
}

/// One request's directory, which is removed with it.
struct Entry<'a> {
    files: &'a dyn Files,
    name: String,
}

impl<'a> Entry<'a> {
    fn create(files: &'a dyn Files) -> io::Result<Self> {
        static NUMBER: AtomicU64 = AtomicU64::new(0);
        // The time tells it from an entry that a killed process with the same id left behind.
        let time = UNIX_EPOCH.elapsed().unwrap_or_default().as_micros();
        let name =
            format!("drp-{}-{time}-{}", process::id(), NUMBER.fetch_add(1, Ordering::Relaxed));
        files.create(&name)?;
        Ok(Self { files, name })
    }

    fn read(&self, attribute: &str) -> io::Result<Vec<u8>> {
        self.files.read(&format!("{}/{attribute}", self.name))
    }

    fn write(&self, attribute: &str, content: &[u8]) -> io::Result<()> {
        self.files.write(&format!("{}/{attribute}", self.name), content)
    }

    fn text(&self, attribute: &str) -> io::Result<String> {
        Ok(String::from_utf8_lossy(&self.read(attribute)?).trim().to_owned())
    }

    fn generation(&self) -> io::Result<u64> {
        self.text("generation")?
            .parse()
            .map_err(|_| io::Error::other("the generation is not a number"))
    }
}

impl Drop for Entry<'_> {
    fn drop(&mut self) {
        drop(self.files.remove(&self.name));
    }
}
