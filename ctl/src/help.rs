//! The list of commands in `drpctl --help`, in groups. Clap would give one long list.

use clap::Command;

/// Every command is in one.
const GROUPS: [(&str, &[&str]); 6] = [
    ("Every day", &["run", "why", "ps", "stop", "revoke", "doctor"]),
    (
        "Receipts, step by step",
        &["issue", "discover", "launch", "delegate", "preset", "check", "verify"],
    ),
    ("Approvals and tool calls", &["request", "approve", "resume", "mcp", "ep"]),
    ("Evidence", &["log", "audit", "acta", "timestamp"]),
    ("Attestation", &["attest", "tee", "model"]),
    ("Setting up", &["key", "trust", "degraded", "manual"]),
];

pub fn with_groups(command: Command) -> Command {
    let (header, literal) = (command.get_styles().get_header(), command.get_styles().get_literal());
    let mut template = "{about}\n\n{usage-heading} {usage}\n".to_owned();
    for (heading, names) in GROUPS {
        template += &format!("\n{header}{heading}:{header:#}\n");
        for listed in names.iter().filter_map(|name| command.find_subcommand(name)) {
            let about = listed.get_about().map(ToString::to_string).unwrap_or_default();
            template += &format!("  {literal}{:<11}{literal:#}{about}\n", listed.get_name());
        }
    }
    template += &format!(
        "\n{header}Options:{header:#}\n{{options}}\n\nStart with `drpctl run claude`, or any other command. `drpctl help COMMAND` says more."
    );
    command.help_template(template)
}
