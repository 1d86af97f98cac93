//! Whose files a model is measured from. The daemon sees them as its caller does.

use std::ffi::OsString;
use std::fs::{self, File, Metadata};
use std::io;
use std::path::Path;

/// A way to reach files. Symbolic links are followed.
pub trait View {
    /// What is at `path`, which is not opened.
    fn metadata(&self, path: &Path) -> io::Result<Metadata>;
    /// A number that changes when the file is opened for writing, where its times might not.
    fn mark(&self, _: &Path) -> io::Result<u64> {
        Ok(0)
    }
    /// Opens what was just seen to be a regular file.
    fn open(&self, path: &Path) -> io::Result<File>;
    /// Up to `limit` of the names in a directory.
    fn list(&self, path: &Path, limit: usize) -> io::Result<Vec<OsString>>;
}

/// This process's own.
pub struct Local;

impl View for Local {
    fn metadata(&self, path: &Path) -> io::Result<Metadata> {
        fs::metadata(path)
    }

    fn open(&self, path: &Path) -> io::Result<File> {
        File::open(path)
    }

    fn list(&self, path: &Path, limit: usize) -> io::Result<Vec<OsString>> {
        fs::read_dir(path)?.take(limit).map(|entry| Ok(entry?.file_name())).collect()
    }
}
