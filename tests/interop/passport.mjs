// Has @scopeblind/passport verify the receipts and manifests of a run.
// Usage: node passport.mjs PACKAGES EVIDENCE

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { createRequire } from "node:module";

const [packages, evidence] = process.argv.slice(2);
const { verifyEnvelope, verifyManifest } = createRequire(`${packages}/`)("@scopeblind/passport");

const read = (name) => readFileSync(`${evidence}/${name}`, "utf8");
const lines = (name) => read(name).trim().split("\n").map((line) => JSON.parse(line));
const { keys } = JSON.parse(read("acta-keys.json"));

const receipts = lines("receipts.jsonl");
assert.ok(receipts.length > 10);
for (const receipt of receipts) {
  const key = Buffer.from(keys.find(({ kid }) => kid === receipt.signature.kid).x, "base64url");
  assert.equal(verifyEnvelope(receipt, key).error, undefined);
  receipt.payload.platform = "intel-tdx";
  assert.equal(verifyEnvelope(receipt, key).error, "invalid_signature");
}
assert.deepEqual(lines("manifests.jsonl").map((manifest) => verifyManifest(manifest).valid), [true, true]);
console.log(`@scopeblind/passport accepts ${receipts.length} receipts and 2 manifests`);
