"""Writes a key and a receipt from the format's description alone, sharing no code with drp.

Usage: independent_issuer.py DIRECTORY PROGRAM [--enforcer NAME]
"""

import base64
import hashlib
import json
import sys
from datetime import datetime, timedelta, timezone
from pathlib import Path

from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec


def sha256(data: bytes) -> str:
    return "sha256:" + hashlib.sha256(data).hexdigest()


def coordinate(number: int) -> str:
    return base64.urlsafe_b64encode(number.to_bytes(32, "big")).decode().rstrip("=")


directory, program, *flags = sys.argv[1:]
key = ec.generate_private_key(ec.SECP256R1())
point = key.public_key().public_numbers()
jwk = {"kty": "EC", "crv": "P-256", "x": coordinate(point.x), "y": coordinate(point.y), "use": "sig"}
now = datetime.now(timezone(timedelta(hours=2)))
instructions = "Résumé the tickets.\r\n"
body = {
    "version": "1",
    "scope": {
        "reads": ["file:///usr/**:read", "file:///etc/ld.so.cache:read", f"file://{directory}/**:read", "email:read"],
        "writes": [],
        "deletes": [],
        "executes": [sha256(Path(program).read_bytes())],
    },
    "boundaries": ["deny:read:file:///**/.env"],
    "timeWindow": {"notBefore": now.isoformat(), "notAfter": (now + timedelta(hours=1)).isoformat()},
    "instructionHash": sha256(instructions.encode()),
    "operatorInstructions": instructions,
    "signerPublicKey": jwk,
    "ticket": {"number": 7},
}
if flags:
    body["scope"]["enforcers"] = [flags[1]]
canonical = json.dumps(body, sort_keys=True, separators=(",", ":"), ensure_ascii=False).encode()
signature = base64.urlsafe_b64encode(key.sign(canonical, ec.ECDSA(hashes.SHA256()))).decode()
receipt = {"delegationId": sha256(canonical), **body, "signature": signature}

Path("drp-receipt.json").write_text(json.dumps(receipt, indent=3))
Path("signer.pub").write_text(json.dumps(jwk))
form = serialization.Encoding.PEM, serialization.PrivateFormat.TraditionalOpenSSL, serialization.NoEncryption()
Path("signer.pem").write_bytes(key.private_bytes(*form))
