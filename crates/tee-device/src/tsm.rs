//! configfs-tsm, which both vendors have from Linux 6.7 on
//! (`Documentation/ABI/testing/configfs-tsm`).
//!
//! Each request has a directory of its own. Its `generation` counts the writes to it, so it shows
//! both a write by someone else and one of ours that the kernel dropped when the file was closed.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read as _, Write as _};
use std::path::PathBuf;

use drp_protocol::keys::random;
use drp_protocol::text::excerpt;

use super::{Device, Failure, Interface};
use crate::{Collateral, Vendor};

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
        File::open(self.0.join(path))?
            .take(Collateral::MAX_BYTES as u64)
            .read_to_end(&mut content)?;
        Ok(content)
    }

    fn write(&self, path: &str, content: &[u8]) -> io::Result<()> {
        File::options().write(true).open(self.0.join(path))?.write_all(content)
    }
}

/// The device behind `files`, or `None` if no driver provides quotes there.
pub fn open(files: impl Files + 'static) -> Result<Option<Device>, Failure> {
    let vendor = match Entry::create(&files).and_then(|entry| entry.text("provider")).as_deref() {
        Ok("sev_guest") => Vendor::Amd,
        Ok("tdx_guest") => Vendor::Intel,
        Ok(other) => {
            let other = excerpt(other);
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
    Ok(Some(Device::new(vendor, Tsm { files, vendor })))
}

struct Tsm<F> {
    files: F,
    vendor: Vendor,
}

impl<F: Files> Interface for Tsm<F> {
    fn request(&self, report_data: &[u8; 64]) -> Result<(Vec<u8>, Vec<u8>), Failure> {
        let (entry, is_snp) = (Entry::create(&self.files)?, self.vendor == Vendor::Amd);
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
        let name = format!("drp-{}", hex::encode(random::<8>().map_err(io::Error::other)?));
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
