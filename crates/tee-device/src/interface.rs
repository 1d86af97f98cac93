//! What the kernel's interfaces have in common.

use std::io;

/// The hardware that makes quotes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Provider {
    /// AMD SEV-SNP.
    SevSnp,
    /// Intel TDX.
    Tdx,
}

/// A device that was found.
pub type Found = (Provider, Box<dyn Interface>);

/// Why an attempt gave no quote.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    /// Another attempt may succeed.
    #[error("{0}")]
    Passing(String),
    /// It will not.
    #[error("{0}")]
    Lasting(String),
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        match error.raw_os_error() {
            Some(libc::EBUSY | libc::EAGAIN | libc::EINTR | libc::ETIMEDOUT) => {
                Self::Passing(format!("the device is busy: {error}"))
            }
            _ => Self::Lasting(format!("{error}; `dmesg` may say why")),
        }
    }
}

/// One of the kernel's interfaces.
pub trait Interface: Send + Sync {
    /// One attempt: a quote, and the host's certificate table, which may be empty.
    fn request(&self, report_data: &[u8; 64]) -> Result<(Vec<u8>, Vec<u8>), Failure>;
}
