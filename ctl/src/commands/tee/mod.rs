//! `drpctl tee`: quotes, and what they are verified with.

pub mod collateral;
pub mod verify;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Say whether a quote is from a genuine guest that cannot be debugged. Needs no network
    Verify(verify::Arguments),
    /// Fetch a quote's certificates and revocation lists from its vendor
    Collateral(collateral::Arguments),
}
