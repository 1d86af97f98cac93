//! The marks of a black-box test. `#[needs(each_kernel, bpf)]` ends its name in
//! `::needs_each_kernel_and_bpf`, and docs/development.md says what each mark means.

use std::fmt;

use anyhow::{Context as _, Result, ensure};
use clap::ValueEnum;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Enforcer {
    Bpf,
    Landlock,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
#[value(rename_all = "snake_case")]
pub enum Mark {
    EachKernel,
    OneKernel,
    Time,
    Systemd,
    NoBpfLsm,
    ImaSha1,
    LastRelease,

    Bpf,
    Landlock,
    Guest,
    UserNamespaces,
    EachAbi,
    Slow,
    Smoke,
}

#[derive(Clone)]
pub struct Test {
    pub name: String,
    marks: Vec<Mark>,
}

impl Test {
    /// Fails on marks that would keep a test from running where they say.
    pub fn named(name: &str) -> Result<Self> {
        Self::parse(name)
            .with_context(|| format!("{name} is wrongly marked; see docs/development.md"))
    }

    fn parse(name: &str) -> Result<Self> {
        use Mark::*;
        let (_, words) = name.rsplit_once("::needs_").context("it has no `#[needs(...)]`")?;
        let mark =
            |word| Mark::from_str(word, false).ok().with_context(|| format!("`{word}` is no mark"));
        let marks = words.split("_and_").map(mark).collect::<Result<_>>()?;
        let test = Self { name: name.to_owned(), marks };

        let count = |marks: &[Mark]| marks.iter().filter(|&&mark| test.has(mark)).count();
        let special = count(&[Systemd, NoBpfLsm, ImaSha1, LastRelease]);
        ensure!(
            special + count(&[EachKernel, OneKernel, Time]) == 1,
            "it needs one mark for its kernel"
        );
        ensure!(
            special == 0 || test.has(Bpf),
            "a test with a boot of its own must be marked `bpf`"
        );
        ensure!(count(&[Bpf, Landlock]) < 2, "a test for both enforcers names neither");
        ensure!(
            !test.has(EachAbi) || (test.has(EachKernel) && count(&[Bpf, UserNamespaces]) == 0),
            "`each_abi` goes with `each_kernel`, and not with `bpf` or `user_namespaces`"
        );
        Ok(test)
    }

    pub fn has(&self, mark: Mark) -> bool {
        self.marks.contains(&mark)
    }

    pub fn is_for(&self, enforcer: Enforcer) -> bool {
        match enforcer {
            Enforcer::Bpf => !self.has(Mark::Landlock),
            Enforcer::Landlock => !self.has(Mark::Bpf),
        }
    }
}

impl fmt::Display for Enforcer {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::Bpf => "bpf",
            Self::Landlock => "landlock",
        })
    }
}
