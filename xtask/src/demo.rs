//! The demo: a receipt is issued, enforced and revoked in a guest.

use anyhow::Result;

use crate::build::{self, Programs};
use crate::guest::{Guest, Mode};
use crate::kernels::Kernel;
use crate::packages::{self, FOR_DEMO};
use crate::shell::{say, words};

pub fn run(kernel: &str) -> Result<()> {
    packages::ensure_installed(FOR_DEMO)?;
    let (kernel, programs) = (Kernel::named(kernel)?, build::for_tests()?);
    say(format_args!("booting Linux {kernel}"));
    run_on(kernel, &programs)
}

pub fn run_on(kernel: Kernel, programs: &Programs) -> Result<()> {
    let command = &words(&["/src/xtask/guest/with-drpd", "/src/xtask/guest/demo"]);
    Guest { kernel, programs, command, mode: Mode::Batch }.succeed()
}
