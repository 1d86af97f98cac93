//! `reserve`: a file that only takes up space, which is given back when the disk is full and
//! something must be logged all the same.

use std::fs::File;
use std::io;
use std::os::unix::fs::OpenOptionsExt as _;
use std::path::{Path, PathBuf};

use drp_protocol::reason::{Reason, Refused};
use rustix::fs::{FallocateFlags, fallocate, fstatvfs};

/// Room for about 10,000 entries, since production must lose none. Development counts what it loses.
const PRODUCTION_BYTES: u64 = 48 << 20;
const DEVELOPMENT_BYTES: u64 = 4 << 20;
const STEP: u64 = 1 << 20;

/// What the reserve is spent on. Each leaves enough for those that come after it.
#[derive(Clone, Copy)]
pub enum Purpose {
    Revoking,
    Stopping,
    Starting,
}

pub struct Reserve(PathBuf);

impl Reserve {
    pub fn in_directory(state_dir: &Path) -> Self {
        Self(state_dir.join("reserve"))
    }

    /// Gives it the profile's size, but grows it to no more than half of what would be free without it.
    pub fn refill(&self, is_production: bool) -> io::Result<()> {
        let file = self.open()?;
        let (held, disk) = (file.metadata()?.len(), fstatvfs(&file)?);
        let most = if is_production { PRODUCTION_BYTES } else { DEVELOPMENT_BYTES };
        let wanted = most.min(disk.f_bavail.saturating_mul(disk.f_frsize).saturating_add(held) / 2);
        if held > most {
            file.set_len(most)?;
        } else if wanted >= held + STEP {
            fallocate(&file, FallocateFlags::empty(), held, wanted - held)?;
        }
        Ok(())
    }

    /// Tries `write` again, with more space each time, until it works or this purpose has had its part.
    pub fn spend<T>(
        &self,
        purpose: Purpose,
        mut write: impl FnMut() -> Result<T, Refused>,
    ) -> Result<T, Refused> {
        let mut floor = None;
        loop {
            match write() {
                Err(refused)
                    if refused.reason == Reason::LogUnavailable
                        && self.shrink(purpose, &mut floor).unwrap_or(false) => {}
                outcome => return outcome,
            }
        }
    }

    fn shrink(&self, purpose: Purpose, floor: &mut Option<u64>) -> io::Result<bool> {
        let file = self.open()?;
        let held = file.metadata()?.len();
        let floor = *floor.get_or_insert(match purpose {
            Purpose::Revoking => held / 2,
            Purpose::Stopping => STEP,
            Purpose::Starting => 0,
        });
        if held > floor {
            file.set_len(held.saturating_sub(STEP).max(floor))?;
        }
        Ok(held > floor)
    }

    fn open(&self) -> io::Result<File> {
        File::options().write(true).create(true).truncate(false).mode(0o600).open(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_is_spent_only_as_far_as_a_write_needs_and_its_purpose_allows() {
        let directory = tempfile::tempdir().unwrap();
        let reserve = Reserve::in_directory(directory.path());
        reserve.open().unwrap().set_len(16 * STEP).unwrap();
        let held = || reserve.0.metadata().unwrap().len() / STEP;
        let full = || Reason::LogUnavailable.because("full");

        reserve
            .spend(Purpose::Revoking, || if held() > 14 { Err(full()) } else { Ok(()) })
            .unwrap();
        reserve
            .spend(Purpose::Starting, || Err::<(), _>(Reason::LogDamaged.because("")))
            .unwrap_err();
        assert_eq!(held(), 14);
        for (purpose, left) in
            [(Purpose::Revoking, 7), (Purpose::Stopping, 1), (Purpose::Starting, 0)]
        {
            reserve.spend(purpose, || Err::<(), _>(full())).unwrap_err();
            assert_eq!(held(), left);
        }
    }
}
