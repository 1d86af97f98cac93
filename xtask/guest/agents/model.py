"""Stands in for a model on loopback, in the three dialects of the agents.

It has the agent run `sh job.sh`, and then says that it is done. Aider is given an edit instead.
"""

import json
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

Json = dict[str, Any]
JOB = "sh job.sh"


def messages(request: Json) -> list[Json]:
    """Anthropic's Messages API."""
    if request.get("tools") and "tool_result" not in json.dumps(request["messages"]):
        block = {"type": "tool_use", "id": "toolu_1", "name": "Bash", "input": {}}
        delta, end = {"type": "input_json_delta", "partial_json": json.dumps({"command": JOB})}, "tool_use"
    else:
        block, delta, end = {"type": "text", "text": ""}, {"type": "text_delta", "text": "Done."}, "end_turn"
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
    if "function_call_output" not in json.dumps(request["input"]):
        arguments = json.dumps({"cmd": JOB, "yield_time_ms": 30_000})
        item = {"type": "function_call", "call_id": "call_1", "name": "exec_command", "arguments": arguments}
    else:
        item = {"type": "message", "role": "assistant", "content": [{"type": "output_text", "text": "Done."}]}
    return [
        {"type": "response.created", "response": {"id": "resp_1"}},
        {"type": "response.output_item.done", "item": item},
        {"type": "response.completed", "response": {"id": "resp_1"}},
    ]


def completion(request: Json) -> Json:
    """OpenAI's Chat Completions API, not streamed."""
    is_for_commit = "commit message" in json.dumps(request["messages"][0])
    text = "Fix the greeting" if is_for_commit else "greeting\n```\nHello\n```\n"
    choice = {"index": 0, "finish_reason": "stop", "message": {"role": "assistant", "content": text}}
    return {"id": "1", "object": "chat.completion", "created": 1, "model": request["model"], "choices": [choice]}


class Model(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        if "completions" in self.path:
            kind, body = "application/json", json.dumps(completion(request))
        else:
            events = responses(request) if "responses" in self.path else messages(request)
            kind = "text/event-stream"
            body = "".join(f"event: {event['type']}\ndata: {json.dumps(event)}\n\n" for event in events)
        self.send_response(200)
        self.send_header("Content-Type", kind)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body.encode())

    def log_message(self, *_: object) -> None:
        pass


ThreadingHTTPServer(("127.0.0.1", 8000), Model).serve_forever()
