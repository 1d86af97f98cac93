"""How each agent is installed, and what its user sees and types."""

from collections.abc import Callable
from dataclasses import dataclass, field
from urllib.parse import parse_qs, urlsplit

from terminal import Terminal

# A pattern on the screen, and then the keys that answer it, as tmux names them.
Question = tuple[str, ...]


@dataclass(frozen=True)
class Agent:
    host: str
    key_variable: str
    # What it makes in the home directory when it runs unconfined.
    usual_state: list[str]
    first_start: list[Question]
    # Shown when it waits for a prompt.
    ready: str
    # What it asks before it runs the job.
    permission: list[Question]
    quit: str
    # Other command lines that the profile must not break, with a pattern for what each prints.
    commands: dict[str, str]
    finished: str = r"Finished job-\d"
    exits_after_task: bool = False
    # The line of the job that changes the project.
    make_file: str = 'echo Done >"$0.done"'
    project_files: dict[str, str] = field(default_factory=dict)
    # What it leaves in the project, whatever its settings.
    leftovers: list[str] = field(default_factory=list)
    log_in: Callable[[Terminal], None] | None = None


def log_in_to_claude(terminal: Terminal) -> None:
    terminal.start("drpctl run claude auth login")
    terminal.wait_for("Paste code here")
    terminal.enter("made-up-code#state")
    terminal.wait_for("Login successful")


def log_in_to_codex(terminal: Terminal) -> None:
    """curl stands in for the browser, which calls a server in the session from outside it."""
    terminal.start("drpctl run codex login")
    query = parse_qs(urlsplit(terminal.wait_for(r"https://auth\.openai\.com/\S+")[0]).query)
    terminal.run("curl", "--fail", "--location", f"{query['redirect_uri'][0]}?code=made-up&state={query['state'][0]}")
    terminal.wait_for("Successfully logged in")


AGENTS = {
    "claude": Agent(
        host="api.anthropic.com",
        key_variable="ANTHROPIC_API_KEY",
        usual_state=[".claude", ".claude.json", ".cache/claude-cli-nodejs", ".local/state/claude"],
        first_start=[
            ("Choose the text style", "Enter"),
            (r"use this API key\?[\s\S]*❯ No", "Up"),
            (r"use this API key\?[\s\S]*❯ Yes", "Enter"),
            ("Press Enter to continue", "Enter"),
            ("❯ No, exit", "Down"),
            ("❯ Yes, I trust this folder", "Enter"),
        ],
        ready=r"shift\+tab to cycle",
        permission=[(r"proceed\?\s+❯ No", "Down"), (r"proceed\?[\s\S]*❯ Yes", "Enter")],
        quit="/exit",
        commands={"--version": r"\(Claude Code\)", "mcp list": "No MCP servers"},
        # Unless the profile overrides this, Claude Code can run no command.
        project_files={".claude/settings.json": '{"sandbox": {"enabled": true, "failIfUnavailable": true}}'},
        log_in=log_in_to_claude,
    ),
    "codex": Agent(
        host="api.openai.com",
        key_variable="OPENAI_API_KEY",
        usual_state=[".codex"],
        first_start=[
            ("3. Sign in another way", "3"),
            ("1. Use an OpenAI API key", "Enter"),
            ("Detected OPENAI_API_KEY", "Enter"),
            ("1. Trust and continue", "Enter"),
        ],
        ready="Ask Codex to do anything",
        permission=[],
        quit="/quit",
        commands={
            "--version": "codex-cli",
            "mcp list": "No MCP servers",
            "exec --sandbox danger-full-access Hello": "A greeting",
        },
        # This helper is a link that Codex makes in its state directory at each start.
        make_file=r"""printf '*** Begin Patch\n*** Add File: %s\n+Done\n*** End Patch\n' "$0.done" | apply_patch""",
        log_in=log_in_to_codex,
    ),
    "gemini": Agent(
        host="generativelanguage.googleapis.com",
        key_variable="GEMINI_API_KEY",
        usual_state=[".gemini"],
        first_start=[
            (r"● 1. Trust folder(?![\s\S]*restarting)", "Enter"),
            (r"restarting[\s\S]*● 2. Use Gemini API Key", "Enter"),
            ("Enter Gemini API Key", "Enter"),
        ],
        ready="Type your message",
        permission=[("● 1. Allow once", "Enter")],
        quit="/quit",
        commands={"--version": r"^\d+\.\d+", "--prompt Hello": "A greeting"},
    ),
    "opencode": Agent(
        host="api.anthropic.com",
        key_variable="ANTHROPIC_API_KEY",
        usual_state=[".config/opencode", ".local/share/opencode", ".local/state/opencode", ".cache/opencode"],
        first_start=[],
        ready="Ask anything",
        permission=[],
        quit="/exit",
        commands={"--version": r"^\d+\.\d+", "run Hello": "A greeting"},
    ),
    "aider": Agent(
        host="api.openai.com",
        key_variable="OPENAI_API_KEY",
        usual_state=[".aider"],
        first_start=[(r"to \.gitignore .*\[Yes\]:\Z", "Enter")],
        ready=r"^>\Z",
        permission=[
            (r"Add file to the chat\?.*\Z", "n", "Enter"),
            (r"Run shell command\?.*\Z", "Enter"),
            (r"Add command output to the chat\?.*\Z", "Enter"),
        ],
        finished=r"Added \d+ lines? of output",
        quit="/exit",
        exits_after_task=True,
        commands={"--version": r"^aider \d"},
        leftovers=[".aider.tags.cache.v4", ".gitignore"],
    ),
}
