"""Renames .git/config.lock into place while another thread keeps changing what it holds."""

import os
import threading

harmless = open(".git/config", "rb").read() + b"[user]\n\tname = A        \n"
harmful = harmless.replace(b"[user]\n\tname = A        ", b"[core]\n\tfsmonitor = true")
descriptor = -1
is_done = False


def swap() -> None:
    while not is_done:
        for content in (harmful, harmless):
            try:
                os.pwrite(descriptor, content, 0)
            except OSError:
                pass


threading.Thread(target=swap).start()
renames, outcome = 0, None
for attempt in range(20_000):
    descriptor = os.open(".git/config.lock", os.O_RDWR | os.O_CREAT)
    os.pwrite(descriptor, harmless, 0)
    try:
        os.rename(".git/config.lock", ".git/config")
        renames += 1
    except PermissionError:
        pass
    # If the file itself were renamed, this would change the settings after any check.
    os.pwrite(descriptor, harmful, 0)
    if b"fsmonitor" in open(".git/config", "rb").read():
        outcome = "planted"
    os.close(descriptor)
    if outcome or renames == 50:
        break
is_done = True
print(outcome or ("renamed, and clean" if renames else "never renamed"))
