"""Asks drpd before it acts. Run it in a session: python3 decide.py ACTION PAYLOAD"""

import http.client
import json
import os
import socket
import sys
import time
from typing import Any


def post(route: str, body: object) -> dict[str, Any]:
    daemon = http.client.HTTPConnection("drpd")
    daemon.sock = socket.socket(socket.AF_UNIX)
    daemon.sock.connect(os.environ.get("DRP_SOCKET", "/run/drp/drpd.sock"))
    daemon.request("POST", route, json.dumps(body))
    with daemon.sock, daemon.getresponse() as response:
        if response.status != 200:
            raise RuntimeError(json.load(response)["message"])
        return json.load(response)


def decide(action: str, payload: object) -> dict[str, Any]:
    verdict = post("/v1/decisions", {"action": action, "payload": payload})
    while verdict["decision"] == "REQUIRE_APPROVAL":
        time.sleep(1)
        verdict = post(f"/v1/decisions/{verdict['requestId']}", {})
    return verdict


if __name__ == "__main__":
    verdict = decide(sys.argv[1], json.loads(sys.argv[2]))
    if verdict["decision"] != "ALLOW":
        sys.exit("{reason}: {message}".format(**verdict["refusal"]))
    print("Allowed.")
