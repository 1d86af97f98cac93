"""Has agent-evidence-vectors, pymerkle, cryptography and openssl verify the evidence of a run.

Usage: python3 others.py EVIDENCE
"""

import base64
import hashlib
import json
import subprocess
import sys
import tempfile
from pathlib import Path

from agent_evidence_vectors import receiptsignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from pymerkle import InmemoryTree

EVIDENCE = Path(sys.argv[1])


def read(name):
    return json.loads((EVIDENCE / name).read_bytes())


def lines(name):
    return [json.loads(line) for line in (EVIDENCE / name).read_bytes().splitlines()]


def canonical(value):
    """RFC 8785, for values that have only ASCII keys and integers."""
    return json.dumps(value, sort_keys=True, separators=(",", ":"), ensure_ascii=False).encode()


def in_bundle(kind):
    return [line[kind] for line in lines("bundle.jsonl") if kind in line]


def check_receipts():
    keys = {key["kid"]: key for key in read("acta-keys.json")["keys"]}
    *earlier, last = (EVIDENCE / "receipts.jsonl").read_bytes().splitlines()

    def judge(chain):
        return receiptsignature.verify_in_context(last, keys, receiptsignature.Context(chain, None, None))

    assert judge(earlier) == receiptsignature.VALID, judge(earlier)
    assert "chain_link_mismatch" in judge(earlier[:3] + earlier[4:])
    types = {receipt["payload"]["type"] for receipt in lines("receipts.jsonl")}
    assert types >= {"protectmcp:decision", "protectmcp:restraint", "protectmcp:lifecycle", "drp:data-flow"}, types
    print(f"agent-evidence-vectors accepts a chain of {len(earlier) + 1} receipts")


def check_checkpoints():
    tree = InmemoryTree(algorithm="sha256")
    for record in lines("log.jsonl"):
        tree.append_entry(canonical(record["entry"]))
    name, key_id, key = read("host.json")["logKey"].split("+", 2)
    key = base64.b64decode(key)
    assert hashlib.sha256(name.encode() + b"\n" + key).hexdigest()[:8] == key_id
    for checkpoint in in_bundle("checkpoint"):
        body, signature_line = checkpoint["note"].split("\n\n")
        origin, size, root = body.split("\n")
        assert origin == name and tree.get_root(int(size)) == base64.b64decode(root)
        dash, signer, signature = signature_line.split()
        signature = base64.b64decode(signature)
        assert (dash, signer, signature[:4].hex()) == ("\N{EM DASH}", name, key_id)
        Ed25519PublicKey.from_public_bytes(key[1:]).verify(signature[4:], body.encode() + b"\n")
    assert int(size) == tree.get_size()
    path = tree.prove_inclusion(2).serialize()["path"]
    assert {digest.removeprefix("sha256:") for digest in read("inclusion.json")} == set(path) - {tree.get_leaf(2).hex()}
    print(f"pymerkle agrees on the root of {size} entries, and on an audit path")


def check_disclosures():
    disclosed = [record for record in in_bundle("record") if "disclosed" in record]
    assert len(disclosed) > 5
    for record in disclosed:
        tree = InmemoryTree(algorithm="sha256")
        for field in record["disclosed"]:
            tree.append_entry(canonical({name: field[name] for name in ("name", "salt", "value")}))
            assert field["proof"]["tree_size"] == field["proof"]["treeSize"]
        payload = record["acta"][0]["payload"]
        assert tree.get_root().hex() == payload["committed_fields_root"]
        if payload["type"] == "drp:data-flow":
            continue
        tool = payload["tool_name"]
        action = dict(agentId=payload["agent_id"], actionType=tool, scopeRequired=[tool], timestamp=payload["decided_at"])
        assert hashlib.sha256(canonical(action)).hexdigest() == payload["action_ref"]
    print(f"pymerkle agrees on the committed fields of {len(disclosed)} receipts")


def openssl_accepts(token, data):
    with tempfile.NamedTemporaryFile() as file:
        file.write(base64.b64decode(token))
        file.flush()
        command = ["openssl", "ts", "-verify", "-token_in", "-in", file.name, "-CAfile", EVIDENCE / "root.pem"]
        # The guest's clock need not agree with this machine's.
        command += ["-no_check_time", "-digest", hashlib.sha256(data).hexdigest()]
        return subprocess.run(command, capture_output=True).returncode == 0


def check_timestamps():
    stamped = [(checkpoint["timestampToken"], checkpoint["note"].encode()) for checkpoint in in_bundle("checkpoint")]
    for record in lines("log.jsonl"):
        if (kind := record["entry"]["type"]) in ("receipt", "revocation"):
            stamped.append((record["entry"]["timestampToken"], canonical(record["payload"][kind])))
    assert len(stamped) >= 4
    for token, data in stamped:
        assert openssl_accepts(token, data) and not openssl_accepts(token, data + b" ")
    print(f"openssl ts accepts {len(stamped)} tokens")


check_receipts()
check_checkpoints()
check_disclosures()
check_timestamps()
