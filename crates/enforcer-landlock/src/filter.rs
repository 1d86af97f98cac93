//! Assembling the seccomp filter that hands system calls to the supervisor.

use libc::{
    BPF_ABS, BPF_ALU, BPF_AND, BPF_JEQ, BPF_JGE, BPF_JMP, BPF_K, BPF_LD, BPF_RET, BPF_W,
    SECCOMP_RET_ALLOW, SECCOMP_RET_ERRNO, SECCOMP_RET_KILL_PROCESS, SECCOMP_RET_USER_NOTIF, c_long,
    sock_filter,
};

#[cfg(target_arch = "x86_64")]
const ARCHITECTURE: u32 = 0xc000_003e;
#[cfg(target_arch = "aarch64")]
const ARCHITECTURE: u32 = 0xc000_00b7;
/// The x32 ABI numbers its calls from here. A tracer skips a call by making its number -1.
const X32: u32 = 1 << 30;

// Offsets in `struct seccomp_data`, which is little-endian on both.
const NUMBER: u32 = 0;
const ARCH: u32 = 4;
const ARGUMENTS: u32 = 16;

/// Whether the low 32 bits of an argument, under a mask, have a value.
#[derive(Clone, Copy)]
pub struct Test {
    argument: u32,
    mask: u32,
    value: u32,
}

pub const fn masked(argument: u32, mask: u32, value: u32) -> Test {
    Test { argument, mask, value }
}

pub const fn equals(argument: u32, value: i32) -> Test {
    masked(argument, u32::MAX, value.cast_unsigned())
}

pub const fn has(argument: u32, bits: i32) -> Test {
    masked(argument, bits.cast_unsigned(), bits.cast_unsigned())
}

pub const fn lacks(argument: u32, bits: i32) -> Test {
    masked(argument, bits.cast_unsigned(), 0)
}

/// When a call goes to the supervisor. Only registers are looked at, which no other thread can change.
#[derive(Clone, Copy)]
pub enum When {
    Always,
    IfAny(&'static [Test]),
    UnlessAny(&'static [Test]),
    /// The first step that has a test which holds decides. If none has, the call is allowed.
    Steps(&'static [Step]),
    /// If this argument is not a null pointer.
    IfSet(u32),
}

#[derive(Clone, Copy)]
pub enum Step {
    Notify(&'static [Test]),
    Allow(&'static [Test]),
}

/// A test that always holds.
pub const OTHERWISE: &[Test] = &[masked(0, 0, 0)];

fn statement(code: u32, k: u32) -> sock_filter {
    sock_filter { code: code as u16, jt: 0, jf: 0, k }
}

fn load(offset: u32) -> sock_filter {
    statement(BPF_LD | BPF_W | BPF_ABS, offset)
}

fn answer(action: u32) -> sock_filter {
    statement(BPF_RET | BPF_K, action)
}

/// Skips `jt` instructions if the test holds, and `jf` if not.
fn jump(test: u32, k: u32, jt: u8, jf: u8) -> sock_filter {
    sock_filter { jt, jf, ..statement(BPF_JMP | test | BPF_K, k) }
}

fn choose(steps: &[Step]) -> Vec<sock_filter> {
    let mut block = Vec::new();
    for step in steps {
        let (tests, action) = match *step {
            Step::Notify(tests) => (tests, SECCOMP_RET_USER_NOTIF),
            Step::Allow(tests) => (tests, SECCOMP_RET_ALLOW),
        };
        for test in tests {
            block.extend([
                load(ARGUMENTS + 8 * test.argument),
                statement(BPF_ALU | BPF_AND | BPF_K, test.mask),
                jump(BPF_JEQ, test.value, 0, 1),
                answer(action),
            ]);
        }
    }
    block.push(answer(SECCOMP_RET_ALLOW));
    block
}

impl When {
    fn instructions(self) -> Vec<sock_filter> {
        match self {
            Self::Always => vec![answer(SECCOMP_RET_USER_NOTIF)],
            Self::IfAny(tests) => choose(&[Step::Notify(tests)]),
            Self::UnlessAny(tests) => choose(&[Step::Allow(tests), Step::Notify(OTHERWISE)]),
            Self::Steps(steps) => choose(steps),
            Self::IfSet(argument) => vec![
                load(ARGUMENTS + 8 * argument),
                jump(BPF_JEQ, 0, 0, 3),
                load(ARGUMENTS + 8 * argument + 4),
                jump(BPF_JEQ, 0, 0, 1),
                answer(SECCOMP_RET_ALLOW),
                answer(SECCOMP_RET_USER_NOTIF),
            ],
        }
    }
}

/// The filter for these calls. It allows any other, so it needs the launcher's filter beside it.
pub fn assemble(calls: impl IntoIterator<Item = (c_long, When)>) -> Vec<sock_filter> {
    let mut program = vec![
        load(ARCH),
        jump(BPF_JEQ, ARCHITECTURE, 1, 0),
        answer(SECCOMP_RET_KILL_PROCESS),
        load(NUMBER),
        jump(BPF_JEQ, u32::MAX, 2, 0),
        jump(BPF_JGE, X32, 0, 1),
        answer(SECCOMP_RET_ERRNO | libc::ENOSYS.cast_unsigned()),
    ];
    for (number, when) in calls {
        let block = when.instructions();
        let length = block.len().try_into().expect("no call has more than 63 tests");
        program.push(jump(BPF_JEQ, number as u32, 0, length));
        program.extend(block);
    }
    program.push(answer(SECCOMP_RET_ALLOW));
    program
}
