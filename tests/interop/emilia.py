"""Has emilia-verify judge the Trust Receipts of a run.

Usage: python3 emilia.py DIRECTORY
"""

import json
import sys
from pathlib import Path

from emilia_verify import verify_trust_receipt

DIRECTORY = Path(sys.argv[1])
TRUST = json.loads((DIRECTORY / "trust").read_bytes())
OPTIONS = {"approverKeys": TRUST["approver_keys"], "logPublicKey": TRUST["log_public_key"], "rpId": TRUST["rp_id"]}
CLASSES = {"class-a": ["A"], "class-b": ["B"], "class-b-again": ["B"], "two-of-three": ["A", "B"], "delegated": ["B", "B"]}

for name, classes in CLASSES.items():
    receipt = json.loads((DIRECTORY / f"{name}.json").read_bytes())
    assert [signoff["key_class"] for signoff in receipt["signoffs"]] == classes
    size = receipt["log_proof"]["checkpoint"]["tree_size"]
    assert size >= len(CLASSES)
    verdict = verify_trust_receipt(receipt, OPTIONS)
    assert verdict["valid"], (name, verdict)

    step = receipt["log_proof"]["inclusion_path"][0]
    step["position"] = {"left": "right", "right": "left"}[step["position"]]
    assert not verify_trust_receipt(receipt, OPTIONS)["checks"]["inclusion"]
print(f"emilia-verify accepts {len(CLASSES)} Trust Receipts from a tree of {size} leaves")
