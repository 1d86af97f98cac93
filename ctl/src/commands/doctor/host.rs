//! What the kernel's own files say about a host. Nothing here needs root.

use std::path::Path;

use super::finding::Finding;

const NEWER_KERNEL: &str = "install Linux 6.1 or later for x86-64";

/// The newest series on which drp has been tested.
const NEWEST_TESTED: [u32; 2] = [7, 3];

/// What the daemon has found of the running kernel. Only it can load the programs and test them.
pub enum Trial {
    None,
    Passed,
    Refused(String),
}

/// The root of a host's files.
pub struct Host<'a>(pub &'a Path);

impl Host<'_> {
    pub fn findings(&self, trial: &Trial) -> Vec<Finding> {
        vec![
            self.kernel(trial),
            self.btf(),
            self.modules(),
            self.cgroups(),
            self.bpffs(),
            self.tee(),
        ]
    }

    pub fn lets_parents_read_memory(&self) -> bool {
        !matches!(self.read("proc/sys/kernel/yama/ptrace_scope").as_deref(), Some("2" | "3"))
    }

    fn read(&self, file: &str) -> Option<String> {
        Some(String::from_utf8_lossy(&std::fs::read(self.0.join(file)).ok()?).trim().to_owned())
    }

    fn has(&self, file: &str) -> bool {
        self.0.join(file).exists()
    }

    fn release(&self) -> String {
        self.read("proc/sys/kernel/osrelease").unwrap_or_default()
    }

    fn is_wsl(&self) -> bool {
        self.release().to_lowercase().contains("microsoft")
    }

    /// How to boot this host with a parameter.
    fn boot_with(&self, parameter: &str) -> String {
        if self.is_wsl() {
            format!(
                "in Windows, put `kernelCommandLine = {parameter}` under [wsl2] in %UserProfile%\\.wslconfig, and run `wsl --shutdown`"
            )
        } else if self.has("usr/sbin/grubby") {
            format!("run `sudo grubby --update-kernel=ALL --args={parameter}`, and reboot")
        } else if self.has("etc/default/grub") {
            format!(
                "add `{parameter}` to GRUB_CMDLINE_LINUX in /etc/default/grub, run `sudo update-grub`, and reboot"
            )
        } else {
            format!("add `{parameter}` to the kernel's command line, and reboot")
        }
    }

    fn kernel(&self, trial: &Trial) -> Finding {
        let release = self.release();
        let version =
            release.split(['.', '-']).take(2).map(|number| number.parse().unwrap_or(0_u32));
        if release.is_empty() {
            Finding::fail("kernel", "this is not Linux, or /proc is not mounted", NEWER_KERNEL)
        } else if version.clone().lt([6, 1]) || std::env::consts::ARCH != "x86_64" {
            let found = format!("Linux {release} for {}", std::env::consts::ARCH);
            Finding::fail(
                "kernel",
                found,
                if self.is_wsl() { "in Windows, run `wsl --update`" } else { NEWER_KERNEL },
            )
        } else if let Trial::Refused(reason) = trial {
            Finding::fail(
                "kernel",
                reason,
                "upgrade drp, or boot a kernel that docs/operations.md lists",
            )
        } else if matches!(trial, Trial::None) && version.gt(NEWEST_TESTED) {
            Finding::note(
                "kernel",
                format!("Linux {release} is newer than any that this drp was tested on"),
                "start drpd, which tests the kernel and refuses it if it cannot enforce",
            )
        } else {
            Finding::ok("kernel", format!("Linux {release}"))
        }
    }

    fn btf(&self) -> Finding {
        match self.has("sys/kernel/btf/vmlinux") {
            true => Finding::ok("btf", "the kernel describes its types"),
            false => Finding::fail(
                "btf",
                "/sys/kernel/btf/vmlinux is missing",
                "use a kernel built with CONFIG_DEBUG_INFO_BTF",
            ),
        }
    }

    fn modules(&self) -> Finding {
        let Some(active) = self.read("sys/kernel/security/lsm") else {
            let fix =
                "run `sudo mount -t securityfs securityfs /sys/kernel/security`, and ask again";
            return Finding::note("lsm", "the active security modules cannot be read", fix);
        };
        if active.split(',').any(|name| name == "bpf") {
            return Finding::ok("lsm", active);
        }
        let built_with = self.read(&format!("boot/config-{}", self.release()));
        let fix = match built_with
            .is_some_and(|options| !options.lines().any(|line| line == "CONFIG_BPF_LSM=y"))
        {
            true => "use a kernel built with CONFIG_BPF_LSM".to_owned(),
            false => self.boot_with(&format!("lsm={active},bpf")),
        };
        Finding::fail(
            "lsm",
            format!("`bpf` is not among the active security modules ({active})"),
            fix,
        )
    }

    fn cgroups(&self) -> Finding {
        let Some(controllers) = self.read("sys/fs/cgroup/cgroup.controllers") else {
            let parameter = if self.is_wsl() {
                "cgroup_no_v1=all"
            } else {
                "systemd.unified_cgroup_hierarchy=1"
            };
            return Finding::fail(
                "cgroup",
                "/sys/fs/cgroup is not cgroup v2",
                self.boot_with(parameter),
            );
        };
        match ["memory", "pids"]
            .iter()
            .find(|wanted| !controllers.split(' ').any(|name| name == **wanted))
        {
            None => Finding::ok("cgroup", "v2, with the memory and pids controllers"),
            Some(missing) => Finding::note(
                "cgroup",
                format!(
                    "v2 without the {missing} controller, so a receipt with that limit is refused"
                ),
                self.boot_with(&format!("cgroup_enable={missing}")),
            ),
        }
    }

    fn bpffs(&self) -> Finding {
        let mounts = self.read("proc/self/mounts").unwrap_or_default();
        match mounts
            .lines()
            .any(|mount| mount.split(' ').skip(1).take(2).eq(["/sys/fs/bpf", "bpf"]))
        {
            true => Finding::ok("bpffs", "mounted at /sys/fs/bpf"),
            false => Finding::fail(
                "bpffs",
                "/sys/fs/bpf is not mounted",
                "run `sudo mount -t bpf bpf /sys/fs/bpf`",
            ),
        }
    }

    fn tee(&self) -> Finding {
        match [("dev/sev-guest", "SEV-SNP"), ("dev/tdx_guest", "TDX")]
            .iter()
            .find(|(device, _)| self.has(device))
        {
            Some((device, name)) => Finding::ok(
                "tee",
                format!("/{device} is there; `drpctl attest` gets and verifies a {name} quote"),
            ),
            None => Finding::note(
                "tee",
                "there is no /dev/sev-guest or /dev/tdx_guest; quotes are simulated",
                "none is needed to run sessions; in a confidential VM, run `sudo modprobe sev-guest` or `sudo modprobe tdx-guest`",
            ),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::commands::doctor::finding::Grade;

    const FIT: [(&str, &str); 6] = [
        ("proc/sys/kernel/osrelease", "6.8.0-50-generic\n"),
        ("proc/self/mounts", "bpf /sys/fs/bpf bpf rw 0 0\n"),
        ("sys/kernel/btf/vmlinux", "x"),
        ("sys/kernel/security/lsm", "capability,bpf"),
        ("sys/fs/cgroup/cgroup.controllers", "cpu memory pids\n"),
        ("dev/tdx_guest", "x"),
    ];

    /// The grade and fix of all that is amiss on a fit host with these changes. Empty is missing.
    fn amiss(changes: &[(&str, &str)]) -> Vec<(Grade, String)> {
        let root = tempfile::tempdir().unwrap();
        for (file, content) in FIT.iter().chain(changes) {
            let path = root.path().join(file);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            if content.is_empty() {
                std::fs::remove_file(path)
            } else {
                std::fs::write(path, content)
            }
            .unwrap();
        }
        let findings = Host(root.path()).findings(&Trial::None).into_iter();
        findings.filter_map(|finding| Some((finding.status, finding.fix?))).collect()
    }

    #[test]
    fn each_lack_gets_the_fix_for_its_host() {
        assert_eq!(amiss(&[]), []);
        let off = ("sys/kernel/security/lsm", "capability,apparmor");
        let wsl = ("proc/sys/kernel/osrelease", "6.6.87.2-microsoft-standard-WSL2");
        for (changes, grade, fix) in [
            (
                &[off, ("etc/default/grub", "x")][..],
                Grade::Fail,
                "add `lsm=capability,apparmor,bpf` to GRUB_CMDLINE_LINUX",
            ),
            (&[off, wsl], Grade::Fail, "`kernelCommandLine = lsm=capability,apparmor,bpf`"),
            (
                &[off, ("boot/config-6.8.0-50-generic", "CONFIG_BPF=y")],
                Grade::Fail,
                "CONFIG_BPF_LSM",
            ),
            (&[("proc/sys/kernel/osrelease", "5.15.0")], Grade::Fail, "Linux 6.1"),
            (&[("proc/sys/kernel/osrelease", "7.10.1")], Grade::Note, "start drpd"),
            (&[("sys/kernel/btf/vmlinux", "")], Grade::Fail, "CONFIG_DEBUG_INFO_BTF"),
            (
                &[("sys/fs/cgroup/cgroup.controllers", "")],
                Grade::Fail,
                "unified_cgroup_hierarchy=1",
            ),
            (&[("sys/fs/cgroup/cgroup.controllers", "pids")], Grade::Note, "cgroup_enable=memory"),
            (&[("proc/self/mounts", "x /sys sysfs rw 0 0")], Grade::Fail, "mount -t bpf"),
            (&[("dev/tdx_guest", "")], Grade::Note, "modprobe"),
        ] {
            let found = amiss(changes);
            assert!(
                matches!(&found[..], [(status, text)] if *status == grade && text.contains(fix)),
                "{changes:?}: {found:?}"
            );
        }
    }
}
