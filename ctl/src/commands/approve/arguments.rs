//! The flags of `drpctl approve`.

use std::path::PathBuf;

use crate::flags::key::KeyFlag;
use crate::output::Format;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("named").args(["request", "file"]))]
pub struct Arguments {
    /// The request [default: the only one that is waiting]
    pub request: Option<String>,
    #[command(flatten)]
    pub key: KeyFlag,
    /// List the requests that are waiting instead
    #[arg(long, conflicts_with_all = ["named", "decline", "yes"])]
    pub list: bool,
    /// Say no. An approver signs that too
    #[arg(long)]
    pub decline: bool,
    /// Sign without asking. The request must be named, since its agent can replace it
    #[arg(long, short, requires = "named")]
    pub yes: bool,
    #[command(flatten)]
    pub format: Format,
    /// Sign in another approver's place, by this mandate. Twice for a chain
    #[arg(long, value_name = "FILE", help_heading = "Approvers of a policy")]
    pub mandate: Vec<PathBuf>,
    /// Write the request to a file, for an approver on another machine
    #[arg(long, value_name = "FILE", conflicts_with_all = ["list", "decline", "yes", "file"], help_heading = "Approvers of a policy")]
    pub export: Option<PathBuf>,
    /// Answer such a file. That needs no daemon
    #[arg(long, value_name = "FILE", requires = "out", help_heading = "Approvers of a policy")]
    pub file: Option<PathBuf>,
    /// Where to write that answer
    #[arg(long, value_name = "FILE", requires = "file", help_heading = "Approvers of a policy")]
    pub out: Option<PathBuf>,
    /// Hand such an answer to the daemon
    #[arg(long, value_name = "FILE", conflicts_with_all = ["named", "list", "decline", "export"], help_heading = "Approvers of a policy")]
    pub import: Option<PathBuf>,
    /// Show each approver's time to sign and deny rate
    #[arg(long, conflicts_with_all = ["named", "list", "decline", "export", "import"], help_heading = "Approvers of a policy")]
    pub stats: bool,
}
