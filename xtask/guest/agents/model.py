"""Stands in for the models of Anthropic, OpenAI and Google, and keeps every request.

Given a prompt such as "Please run job-1.", it has the agent run `sh job-1.sh`, and then says "Finished job-1." It also
gives made-up tokens to any login.
"""

import base64
import json
import re
from contextlib import suppress
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler
from typing import Any

Json = dict[str, Any]


@dataclass
class Request:
    host: str
    path: str
    headers: str
    body: str


REQUESTS: list[Request] = []


@dataclass
class Turn:
    """What the model does next: it runs `command` if there is one, and otherwise says `text`."""

    text: str = ""
    command: str = ""


def next_turn(conversation: object, has_shell: bool, result_marker: str) -> Turn:
    text = json.dumps(conversation)
    jobs = re.findall(r"Please run (job-\d)", text)
    if not jobs or not has_shell:
        return Turn(text="A greeting")
    return Turn(text=f"Finished {jobs[-1]}.") if result_marker in text else Turn(command=f"sh {jobs[-1]}.sh")


def messages(request: Json) -> list[Json]:
    """Anthropic's Messages API."""
    shells = [tool["name"] for tool in request.get("tools", []) if tool["name"].lower() == "bash"]
    turn = next_turn(request["messages"], bool(shells), '"tool_result"')
    if turn.command:
        block = {"type": "tool_use", "id": "toolu_1", "name": shells[0], "input": {}}
        arguments = json.dumps({"command": turn.command, "description": "Run the job"})
        delta, end = {"type": "input_json_delta", "partial_json": arguments}, "tool_use"
    else:
        block, delta, end = {"type": "text", "text": ""}, {"type": "text_delta", "text": turn.text}, "end_turn"
    usage = {"input_tokens": 1, "output_tokens": 1}
    message = {"id": "msg_1", "type": "message", "role": "assistant", "model": request["model"], "content": []}
    return [
        {"type": "message_start", "message": {**message, "usage": usage}},
        {"type": "content_block_start", "index": 0, "content_block": block},
        {"type": "content_block_delta", "index": 0, "delta": delta},
        {"type": "content_block_stop", "index": 0},
        {"type": "message_delta", "delta": {"stop_reason": end}, "usage": usage},
        {"type": "message_stop"},
    ]


def responses(request: Json) -> list[Json]:
    """OpenAI's Responses API."""
    turn = next_turn(request["input"], "exec_command" in json.dumps(request), '"function_call_output"')
    if turn.command:
        arguments = json.dumps({"cmd": turn.command, "yield_time_ms": 30_000})
        item: Json = {"type": "function_call", "call_id": "call_1", "name": "exec_command", "arguments": arguments}
    else:
        item = {"type": "message", "role": "assistant", "content": [{"type": "output_text", "text": turn.text}]}
    return [
        {"type": "response.created", "response": {"id": "resp_1"}},
        {"type": "response.output_item.done", "item": item},
        {"type": "response.completed", "response": {"id": "resp_1"}},
    ]


def generated_content(request: Json) -> list[Json]:
    """Google's Gemini API."""
    turn = next_turn(request["contents"], "run_shell_command" in json.dumps(request.get("tools")), '"functionResponse"')
    call = {"name": "run_shell_command", "args": {"command": turn.command}}
    return [candidate({"functionCall": call} if turn.command else {"text": turn.text})]


def rating() -> Json:
    """Gemini CLI has each prompt rated, to choose a model for it."""
    return candidate({"text": json.dumps({"complexity_reasoning": "One command.", "complexity_score": 1})})


def candidate(part: Json) -> Json:
    return {"candidates": [{"content": {"role": "model", "parts": [part]}, "finishReason": "STOP"}]}


def chat_completion(request: Json) -> list[Json]:
    """OpenAI's Chat Completions API, for Aider, which has no tools and offers to run the commands in an answer."""
    turn = next_turn(request["messages"], True, "Output from sh")
    text = f"```bash\n{turn.command}\n```\n" if turn.command else turn.text
    choice = {"index": 0, "finish_reason": "stop", "delta": {"role": "assistant", "content": text}}
    return [{"id": "1", "object": "chat.completion.chunk", "model": request["model"], "choices": [choice]}]


def unsigned_jwt(claims: Json) -> str:
    parts = [json.dumps({"alg": "none"}), json.dumps(claims), "signature"]
    return ".".join(base64.urlsafe_b64encode(part.encode()).decode().rstrip("=") for part in parts)


ACCOUNT = {"chatgpt_account_id": "account-1", "chatgpt_plan_type": "plus"}
ACCOUNT_TOKEN = unsigned_jwt({"email": "dev@example.com", "exp": 2**32, "https://api.openai.com/auth": ACCOUNT})
TOKENS = {
    "access_token": ACCOUNT_TOKEN,
    "id_token": ACCOUNT_TOKEN,
    "refresh_token": "made-up",
    "token_type": "Bearer",
    "expires_in": 86_400,
    "scope": "user:profile user:inference",
}

# Both tables are by the end of the path.
FIXED_ANSWERS: dict[str, Json] = {"/hello": {}, "/token": TOKENS, ":generateContent": rating()}
STREAMS = {
    "/v1/messages": messages,
    "/v1/responses": responses,
    ":streamGenerateContent": generated_content,
    "/v1/chat/completions": chat_completion,
}


def server_sent(event: Json) -> str:
    name = f"event: {event['type']}\n" if "type" in event else ""
    return f"{name}data: {json.dumps(event)}\n\n"


class Model(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def handle(self) -> None:
        # An agent drops its connections when it exits.
        with suppress(OSError):
            super().handle()

    def answer(self) -> None:
        body = self.rfile.read(int(self.headers.get("Content-Length", 0))).decode(errors="replace")
        path = self.path.partition("?")[0]
        REQUESTS.append(Request(self.headers["Host"], path, str(self.headers), body))
        stream = next((stream for end, stream in STREAMS.items() if path.endswith(end)), None)
        fixed = next((answer for end, answer in FIXED_ANSWERS.items() if path.endswith(end)), None)
        if self.headers["Upgrade"]:
            # This status makes Codex fall back from a WebSocket at once.
            self.reply(426, "{}")
        elif stream:
            self.reply(200, "".join(map(server_sent, stream(json.loads(body)))), "text/event-stream")
        elif fixed is not None:
            self.reply(200, json.dumps(fixed))
        else:
            self.reply(404, "{}")

    do_GET = do_HEAD = do_POST = answer

    def reply(self, status: int, body: str, kind: str = "application/json") -> None:
        self.send_response(status)
        self.send_header("Content-Type", kind)
        self.send_header("Content-Length", str(len(body.encode())))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body.encode())

    def log_message(self, *_: object) -> None:
        pass
