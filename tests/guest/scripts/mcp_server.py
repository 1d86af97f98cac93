"""An MCP server that tells of each message that it gets, and answers `wait` only when it is told to."""

import json
import sys

SCHEMA = {"type": "object", "required": ["text"], "properties": {"text": {"type": "string"}}}
waiting = []


def send(**message):
    print(json.dumps({"jsonrpc": "2.0", **message}), flush=True)


def answer(number, text):
    send(id=number, result={"content": [{"type": "text", "text": text}]})


print("A line that is no message.", flush=True)
for line in sys.stdin:
    message = json.loads(line)
    number, method, parameters = message.get("id"), message.get("method"), message.get("params", {})
    match method, parameters.get("name"), parameters.get("arguments"):
        case "initialize", _, _:
            send(id=number, result={"protocolVersion": "2025-11-25"})
        case "tools/list", _, _:
            send(id=number, result={"tools": [{"name": name, "outputSchema": SCHEMA} for name in ("echo", "read", "wait")]})
        case "tools/call", "echo", arguments:
            answer(number, arguments["text"] * arguments.get("times", 1))
        case "tools/call", "read", arguments:
            answer(number, open(arguments["path"]).read())
        case "tools/call", "wait", _:
            waiting.append(number)
            send(method="notifications/progress", params={"progressToken": "wait", "progress": 1})
        case "notifications/go", _, _:
            answer(waiting.pop(), "waited")
        case "notifications/initialized", _, _:
            pass
        case "notifications/exit", _, _:
            sys.exit(7)
        case _:
            send(method="notifications/message", params=message)
