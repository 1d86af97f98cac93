"""An io_uring with one entry. It is run inside `agent.py`, whose `syscall` it uses."""

import ctypes
import mmap
import struct

IORING_OP_SETXATTR = 42

parameters = bytearray(120)
ring = syscall(425, 1, parameters)
queues, entries = mmap.mmap(ring, 4096), mmap.mmap(ring, 64, offset=0x10000000)
(submitted_at,) = struct.unpack_from("I", parameters, 44)
seen_at, _, mask_at, _, _, results_at = struct.unpack_from("6I", parameters, 80)


def word(at):
    return struct.unpack_from("i", queues, at)[0]


def set_attribute(path):
    """Sets `user.x` through the ring."""
    texts = [ctypes.create_string_buffer(text) for text in (b"x", b"user.x", path.encode())]
    value, name, file = map(ctypes.addressof, texts)
    entries[:] = struct.pack("BBHiQQIIQQQQ", IORING_OP_SETXATTR, 0, 0, 0, value, name, 1, 0, 0, 0, file, 0)
    struct.pack_into("i", queues, submitted_at, word(submitted_at) + 1)
    syscall(426, ring, 1, 1, 1, None, 0)
    result = word(results_at + 16 * (word(seen_at) & word(mask_at)) + 8)
    struct.pack_into("i", queues, seen_at, word(seen_at) + 1)
    if result < 0:
        raise OSError(-result, "")
