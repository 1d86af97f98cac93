"""The user `dev` at a terminal, which tmux emulates."""

import re
import subprocess
import time
from pathlib import Path

PROMPT = r"^\[status (\d+)\]\$\s*\Z"


class Failure(Exception):
    pass


class Terminal:
    """A shell in `directory`. All waits are multiplied by `slowness`, since an emulated guest is slow."""

    def __init__(self, directory: Path, environment: dict[str, str], slowness: int) -> None:
        self.directory, self.environment, self.slowness = directory, environment, slowness
        self.tmux("new-session", "-d", "-x120", "-y60", "env -u TMUX -u TMUX_PANE PS1='[status $?]$ ' bash --norc")
        self.wait_for(PROMPT)

    def run(self, *command: str) -> str:
        """Runs a command as the same user with no terminal, and returns what it prints."""
        as_dev = ["setpriv", "--reuid=dev", "--regid=dev", "--clear-groups", *command]
        result = subprocess.run(
            as_dev, cwd=self.directory, env=self.environment, stdin=subprocess.DEVNULL, capture_output=True, text=True
        )
        if result.returncode != 0:
            raise Failure(f"{' '.join(command)} exited with {result.returncode}:\n{result.stdout}{result.stderr}")
        return result.stdout

    def tmux(self, *arguments: str) -> str:
        return self.run("tmux", *arguments)

    def screen(self) -> str:
        return "\n".join(line.rstrip() for line in self.tmux("capture-pane", "-p", "-J").splitlines()).strip("\n")

    def shows(self, pattern: str) -> re.Match[str] | None:
        return re.search(pattern, self.screen(), re.MULTILINE)

    def pause(self, seconds: float) -> None:
        time.sleep(seconds * self.slowness)

    def wait_for(self, pattern: str) -> re.Match[str]:
        deadline = time.monotonic() + 60 * self.slowness
        while not (found := self.shows(pattern)):
            if time.monotonic() > deadline:
                raise Failure(f"the screen never showed {pattern!r}")
            self.pause(0.2)
        return found

    def answer(self, question: str, *keys: str) -> None:
        """Presses the keys until the question goes, since a program may ignore keys just after it draws a dialog."""
        self.wait_for(question)
        for _ in range(5):
            self.pause(0.5)
            self.tmux("send-keys", *keys)
            for _ in range(25):
                self.pause(0.2)
                if not self.shows(question):
                    return
        raise Failure(f"{keys} did not answer {question!r}")

    def enter(self, line: str) -> None:
        """Enter comes after a pause, or an agent takes it for part of a pasted text."""
        self.tmux("send-keys", "-l", line)
        self.pause(1)
        self.tmux("send-keys", "Enter")

    def start(self, command: str) -> None:
        self.enter(f"clear; {command}")
        while self.shows(r"\$ clear; "):
            self.pause(0.1)

    def wait_for_success(self) -> None:
        status = self.wait_for(PROMPT)[1]
        if status != "0":
            raise Failure(f"the command exited with {status}")
