//! Checking the running kernel, loading the programs into it, and attaching them.

use std::fs::{self, File};

use anyhow::{Context as _, Result, bail};
use aya::programs::links::FdLink;
use aya::programs::{CgroupAttachMode, Program, ProgramError};
use aya::{Btf, Ebpf, EbpfLoader, Endianness};

use super::btf::Types;
use super::object::{Attached, OBJECT};
use super::unfit::{self, Unfit};
use super::{fields, hooks, pins};

/// It holds `vmlinux`, and a file for each loaded module.
pub const BTF_DIRECTORY: &str = "/sys/kernel/btf";

/// Attaches every program, over the maps of an earlier daemon if there was one. The verifier has
/// accepted them all before the first is attached, and a failure leaves none attached.
///
/// `set` is the time on the boot clock, and `probe` the cgroup on which the set is to be tested.
pub fn attach(roots: &[File], set: u64, probe: u64) -> Result<Vec<Attached>> {
    let raw_btf = fs::read(format!("{BTF_DIRECTORY}/vmlinux")).map_err(|error| {
        Unfit::because(format_args!(
            "it has no BTF ({error}), so it is built without CONFIG_DEBUG_INFO_BTF"
        ))
    })?;
    let types = Types::parse(&[&raw_btf]).map_err(Unfit::because)?;
    if skips_programs(&unfit::release(), &types) {
        bail!(Unfit::because("it skips LSM programs under load, which later 6.1 releases do not"));
    }
    let offsets = fields::offsets(&types).map_err(Unfit::because)?;
    let btf = Btf::parse(&raw_btf, Endianness::default()).map_err(Unfit::because)?;

    let mut loader = EbpfLoader::new();
    loader.btf(Some(&btf)).override_global("OFFSETS", &offsets, true);
    loader.override_global("THIS_SET", &set, true).override_global("PROBE_CGROUP", &probe, true);
    for name in pins::MAPS {
        loader.map_pin_path(name, pins::map(name));
    }
    let mut ebpf = loader.load(OBJECT).context(
        "cannot make the kernel's maps; `bpf` must be in `lsm=` on the kernel's command line",
    )?;
    load_all(&mut ebpf, &types, &btf)?;

    let mut attached = Vec::new();
    for (name, program) in ebpf.programs_mut().filter(|(_, program)| program.fd().is_ok()) {
        let links = attach_one(program, roots).with_context(|| {
            format!("cannot attach the program `{name}`; if failed starts of an older drpd have filled its hook, run `drpd detach`, which also ends every session")
        })?;
        attached.extend(links.into_iter().map(|link| Attached { program: name.to_owned(), link }));
    }
    Ok(attached)
}

/// Before 6.2, a kernel skipped a program, and so allowed the action, while another task on the
/// same CPU was asleep in that program. Where the fix was backported, this function came with it.
fn skips_programs(release: &str, types: &Types<'_>) -> bool {
    let version = release.split('.').take(2).map(|number| number.parse().unwrap_or(0_u32));
    version.lt([6, 2]) && types.prototype("__bpf_prog_enter_sleepable_recur").is_none()
}

/// Has the verifier check each program that is meant for this kernel, once all hooks are known to fit.
fn load_all(ebpf: &mut Ebpf, types: &Types<'_>, btf: &Btf) -> Result<()> {
    let mut plan = Vec::new();
    for (name, program) in ebpf.programs_mut() {
        let hook = match program {
            Program::Lsm(_) => hooks::hook_for(name, types).map_err(Unfit::because)?,
            _ => None,
        };
        plan.push((name, program, hook));
    }
    plan.sort_by_key(|&(name, ..)| name);
    let (mut rejected, mut log) = (Vec::new(), String::new());
    for (name, program, hook) in plan {
        let loaded = match (program, hook) {
            (Program::Lsm(_), None) => Ok(()),
            (Program::Lsm(program), Some(hook)) => program.load(hook, btf),
            (Program::CgroupSockAddr(program), _) => program.load(),
            (Program::CgroupSkb(program), _) => program.load(),
            _ => Err(ProgramError::UnexpectedProgramType),
        };
        match loaded {
            Err(ProgramError::LoadError { verifier_log, .. })
                if !verifier_log.to_string().is_empty() =>
            {
                rejected.push(name);
                log += &format!("== {name}\n{verifier_log}\n");
            }
            other => other.with_context(|| format!("cannot load the program `{name}`"))?,
        }
    }
    let cause = match rejected[..] {
        [] => return Ok(()),
        [only] => format!("its verifier rejects the program `{only}`"),
        [first, ..] => {
            format!("its verifier rejects `{first}` and {} more programs", rejected.len() - 1)
        }
    };
    bail!(Unfit { cause, verifier_log: Some(log) })
}

/// An LSM program is attached once for the host, and a cgroup program to each of `roots`.
fn attach_one(program: &mut Program, roots: &[File]) -> Result<Vec<FdLink>> {
    let mode = CgroupAttachMode::Single;
    match program {
        Program::Lsm(program) => {
            let link = program.attach()?;
            Ok(vec![program.take_link(link)?.into()])
        }
        Program::CgroupSockAddr(program) => Result::from_iter(roots.iter().map(|root| {
            let link = program.attach(root, mode)?;
            Ok(program.take_link(link)?.try_into()?)
        })),
        Program::CgroupSkb(program) => Result::from_iter(roots.iter().map(|root| {
            let direction = program.expected_attach_type().context("it names no direction")?;
            let link = program.attach(root, direction, mode)?;
            Ok(program.take_link(link)?.try_into()?)
        })),
        _ => bail!(ProgramError::UnexpectedProgramType),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_old_kernel_without_the_fix_is_refused() {
        let no_functions = Types::default();
        for (release, skips) in
            [("5.19.0", true), ("6.1.0-9-amd64", true), ("6.2.0", false), ("6.12.1", false)]
        {
            assert_eq!(skips_programs(release, &no_functions), skips, "{release}");
        }
    }
}
