"""Runs its arguments under a seccomp filter that refuses bpf(2).

Dropping CAP_BPF is not enough: CAP_SYS_ADMIN implies it, and tests need that to mount.
"""

import ctypes
import errno
import os
import signal
import struct
import sys

LOAD, AND, IF_EQUAL, RETURN = 0x20, 0x54, 0x15, 0x06
NUMBER, ARCHITECTURE = 0, 4
I386, X32_BIT = 0x40000003, 0x40000000
BPF_ON_X86_64, BPF_ON_I386 = 321, 357
ALLOW, REFUSE = 0x7FFF0000, 0x50000 | errno.EPERM
PR_SET_SECCOMP, SECCOMP_MODE_FILTER = 22, 2

# Each is an operation, how many to skip if true and if false, and an operand.
FILTER = [
    (LOAD, 0, 0, ARCHITECTURE),
    (IF_EQUAL, 0, 2, I386),
    (LOAD, 0, 0, NUMBER),
    (IF_EQUAL, 3, 4, BPF_ON_I386),
    (LOAD, 0, 0, NUMBER),
    (AND, 0, 0, 0xFFFFFFFF ^ X32_BIT),
    (IF_EQUAL, 0, 1, BPF_ON_X86_64),
    (RETURN, 0, 0, REFUSE),
    (RETURN, 0, 0, ALLOW),
]

if os.uname().machine != "x86_64":
    sys.exit("the filter that refuses bpf(2) is for x86-64 only")
code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in FILTER))
program = struct.pack("HP", len(FILTER), ctypes.addressof(code))
if ctypes.CDLL(None, use_errno=True).prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, program, 0, 0) != 0:
    sys.exit(f"cannot install a seccomp filter: {os.strerror(ctypes.get_errno())}")
# Python ignores these, and the command would inherit that.
for ignored in signal.SIGPIPE, signal.SIGXFSZ:
    signal.signal(ignored, signal.SIG_DFL)
os.closerange(3, os.sysconf("SC_OPEN_MAX"))
os.execv(sys.argv[1], sys.argv[1:])
