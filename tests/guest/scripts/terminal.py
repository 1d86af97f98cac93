"""Types at a shell on a pseudo-terminal, as a user would, and fails if an answer does not come."""

import fcntl
import os
import pty
import select
import struct
import sys
import termios

seen = b""


def expect(wanted: str) -> None:
    global seen
    while wanted.encode() not in seen:
        if not select.select([terminal], [], [], 60)[0]:
            sys.exit(f"waited for {wanted!r}, and saw {seen!r}")
        seen += os.read(terminal, 4096)
    seen = seen.split(wanted.encode(), 1)[1]


def say(keys: str, answer: str) -> None:
    os.write(terminal, keys.encode())
    expect(answer)


def start_echo(prefix: str) -> None:
    say(prefix + "bash -c 'echo start$((1))ed; exec cat -n'\n", "start1ed")


other_master, other_slave = os.openpty()
other = os.ttyname(other_slave)
shell, terminal = pty.fork()
if shell == 0:
    os.execvpe("bash", ["bash", "--norc"], {**os.environ, "PS1": "outer> ", "TERM": "dumb"})
expect("outer> ")

# Ctrl-Z stops the launcher with its command, `fg` resumes both, and Ctrl-C ends both.
start_echo("drpctl launch -- ")
say("\x1a", "Stopped")
say("fg\n", "exec cat")
say("back\n", "1\tback")
say("\x03", "outer> ")
say("echo status $?\n", "status 130")

# The command hears of a new window size, and can read it.
sizes = "signal.signal(28, lambda *_: sys.exit(str(os.get_terminal_size(0)))); print(2 * 21); time.sleep(60)"
say(f"drpctl launch -- python3 -ISc 'import os, signal, sys, time; {sizes}'\n", "42")
fcntl.ioctl(terminal, termios.TIOCSWINSZ, struct.pack("4H", 31, 177, 0, 0))
expect("columns=177, lines=31")
expect("outer> ")

# A shell in the session has job control of its own, and may open its terminal but no other.
say("PS1='in''ner> ' drpctl launch -- bash --norc\n", "inner> ")
start_echo("")
say("\x03", "inner> ")
say("echo own$((1)) >/dev/stderr\n", "own1")
say(f"echo x >{other}\n", "Permission denied")
typing = "python3 -ISc 'import fcntl; fcntl.ioctl(0, 0x5412, b\" \"); print(\"typed\" * 2)'\n"
say(typing, "Operation not permitted")
say("exit 3\n", "outer> ")
say("echo status $?\n", "status 3")
say(f"echo x >{other} && echo other$((1))\n", "other1")
say(typing, "typedtyped")
