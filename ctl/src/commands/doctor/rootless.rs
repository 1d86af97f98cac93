//! The checks for a host with no system daemon, where sessions run under the landlock enforcer.

use drp_client::launch::landlock_requirements;

use super::finding::{Finding, Grade};

/// `for_bpf` is what the BPF enforcer would need. What it lacks is a failure only if the landlock enforcer
/// cannot run either.
pub fn findings(for_bpf: Vec<Finding>) -> Vec<Finding> {
    let abi = match landlock_requirements::try_out() {
        Ok(abi) => abi,
        Err(unmet) => {
            return [Finding::fail("landlock", unmet.cause, unmet.remedy)]
                .into_iter()
                .chain(for_bpf)
                .collect();
        }
    };
    let stronger = match for_bpf.into_iter().find(|finding| finding.status == Grade::Fail) {
        Some(Finding { found, fix, .. }) => Finding::note(
            "bpf",
            format!("the stronger enforcer cannot run here: {found}"),
            fix.unwrap_or_default(),
        ),
        None => Finding::note(
            "bpf",
            "the stronger enforcer is not installed, so evidence is labelled rootless",
            "run `sudo drpd install`, if you need evidence that holds against yourself",
        ),
    };
    vec![Finding::ok("landlock", format!("ABI {abi}, with seccomp notification")), stronger]
}
