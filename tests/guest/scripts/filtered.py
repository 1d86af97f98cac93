"""Runs a command under a seccomp filter: filtered.py ERRNO CALL,CALL... COMMAND...

Those calls fail with ERRNO. With `listener` for ERRNO they go to a listener instead, which stays open.
"""

import ctypes
import os
import struct
import sys

_, answer, calls, *command = sys.argv
action = 0x7FC00000 if answer == "listener" else 0x50000 + int(answer)
steps = [(0x20, 0, 0, 0)]
for call in calls.split(","):
    steps += [(0x15, 0, 1, int(call)), (6, 0, 0, action)]
steps.append((6, 0, 0, 0x7FFF0000))
code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in steps))
libc = ctypes.CDLL(None)
assert libc.prctl(38, 1, 0, 0, 0) == 0
assert libc.syscall(317, 1, 8 * (answer == "listener"), struct.pack("HP", len(steps), ctypes.addressof(code))) >= 0
sys.exit(os.spawnvp(os.P_WAIT, command[0], command))
