// Times `drpctl acta verify` and @scopeblind/passport on the same chains, by the wall clock.
// Usage: node bench_acta.mjs PACKAGES DRPCTL LARGE_LOG

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { availableParallelism, tmpdir } from "node:os";

const [packages, drpctl, largeLog] = process.argv.slice(2);
const { verifyEnvelope } = createRequire(`${packages}/`)("@scopeblind/passport");

const run = (program, ...words) => execFileSync(program, words, { encoding: "utf8", stdio: "pipe" });
const lines = (name) => readFileSync(name, "utf8").trim().split("\n").map((line) => JSON.parse(line));
const row = (label, ...cells) => console.log(label.padEnd(36) + cells.map((cell) => cell.padStart(20)).join(""));

function microseconds(work) {
  const began = performance.now();
  work();
  return 1000 * (performance.now() - began);
}

/** Leaves chain.jsonl and keys.json in the working directory, and returns the length of the chain. */
function writeChain(entries) {
  const session = run(largeLog, ".", `${entries}`).trim();
  run(drpctl, "audit", "export", "--state-dir", ".", "--session", session, "--out", "bundle.jsonl");
  const receipts = lines("bundle.jsonl").flatMap(({ record }) => record?.acta ?? []);
  const chain = receipts.filter(({ payload }) => payload.session_id === session);
  writeFileSync("chain.jsonl", chain.map((receipt) => JSON.stringify(receipt)).join("\n"));
  writeFileSync("keys.json", JSON.stringify({ keys: JSON.parse(readFileSync("host.json")).keys }));
  return chain.length;
}

/** It has no function for a chain, so it is spared the links. */
function byPassport() {
  const key = Buffer.from(JSON.parse(readFileSync("keys.json")).keys[0].x, "base64url");
  assert.ok(lines("chain.jsonl").every((receipt) => verifyEnvelope(receipt, key).valid));
}

function byDrp(...prefix) {
  const verify = () => run(...prefix, drpctl, "acta", "verify", "chain.jsonl", "--jwks", "keys.json");
  return [0, 1, 2].map(() => microseconds(verify)).sort((one, other) => one - other)[1];
}

console.log();
row("Microseconds for a receipt", "passport", "drp, 1 core", `drp, ${availableParallelism()} cores`, "passport / drp");
for (const entries of [2000, 20000]) {
  const scratch = mkdtempSync(`${tmpdir()}/acta-`);
  process.chdir(scratch);
  const length = writeChain(entries);
  const times = [microseconds(byPassport), byDrp("taskset", "--cpu-list", "0"), byDrp()];
  const ratios = times.slice(1).map((time) => (times[0] / time).toFixed(0));
  row(`${length} receipts`, ...times.map((time) => (time / length).toFixed(0)), ratios.join(", "));
  process.chdir("/");
  rmSync(scratch, { recursive: true });
}
