// Drives drpctl's page in Chromium, with a virtual authenticator.
//
// Usage: node passkeys.mjs PACKAGES DRPCTL
// It leaves a receipt, its passkey and screenshots in PACKAGES/from-chromium.

import assert from "node:assert/strict";
import { execFileSync, spawn } from "node:child_process";
import { createHash, createPublicKey, verify } from "node:crypto";
import { once } from "node:events";
import fs from "node:fs";
import http from "node:http";
import { createRequire } from "node:module";
import os from "node:os";

const [packages, drpctl] = process.argv.slice(2);
const { chromium } = createRequire(`${packages}/`)("playwright-core");
const [home, out] = [fs.mkdtempSync(`${os.tmpdir()}/drp-browser-`), `${packages}/from-chromium`];
const options = { cwd: home, env: { PATH: process.env.PATH, HOME: home, BROWSER: "true" } };
const read = (name) => JSON.parse(fs.readFileSync(`${home}/${name}`));
const write = (name, value) => fs.writeFileSync(`${home}/${name}`, JSON.stringify(value));
const run = (words) => execFileSync(drpctl, words.split(" "), { ...options, stdio: "pipe" }).toString();
const sorted = (_, value) =>
  value?.constructor === Object ? Object.fromEntries(Object.entries(value).sort(([a], [b]) => (a < b ? -1 : 1))) : value;
const sha256 = (bytes) => createHash("sha256").update(bytes).digest();
const digest = (value) => `sha256:${sha256(JSON.stringify(value, sorted)).toString("hex")}`;
fs.rmSync(out, { recursive: true, force: true });
fs.mkdirSync(out);

const browser = await chromium.launch({
  executablePath: execFileSync("which", ["chromium"]).toString().trim(),
  args: ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"],
});
const page = await browser.newPage({ viewport: { width: 900, height: 700 } });
const devtools = await page.context().newCDPSession(page);
await devtools.send("WebAuthn.enable");
const { authenticatorId } = await devtools.send("WebAuthn.addVirtualAuthenticator", {
  options: { protocol: "ctap2", transport: "internal", hasUserVerification: true, isUserVerified: true },
});

/** Starts a command, and opens the page that it names. */
async function open(words) {
  const child = spawn(drpctl, words.split(" "), { ...options, stdio: ["ignore", "ignore", "pipe"] });
  process.on("exit", () => child.kill());
  const exited = once(child, "exit").then(([code]) => code);
  let said = "";
  const url = await new Promise((resolve, reject) => {
    child.stderr.on("data", (chunk) => (said += chunk).match(/http:\S+(?= )/)?.forEach(resolve));
    exited.then(() => reject(new Error(said)));
  });
  await page.goto(url);
  return { url, exited };
}

async function sign({ exited }, picture) {
  if (picture) await page.screenshot({ path: `${out}/${picture}.png`, fullPage: true });
  await page.click("#sign");
  await page.getByText("Done.").waitFor();
  assert.equal(await exited, 0);
}

const statusOf = (url, request, body) =>
  new Promise((resolve) => http.request(url, request, (reply) => resolve(reply.resume().statusCode)).end(body));

async function receipts() {
  await sign(await open("key new --passkey"), "enrol");
  fs.writeFileSync(`${home}/task.md`, "Tidy up <b>everything</b>.\n");
  const issue = "issue --passkey --run /usr/bin --instructions task.md --for 1d";

  const cancelled = await open(issue);
  await page.click("#cancel");
  assert.equal(await cancelled.exited, 1);
  assert(!fs.existsSync(`${home}/drp-receipt.json`));

  const issuing = await open(issue);
  assert.match(await page.textContent("#remarks"), /Tidy up <b>everything<\/b>/);
  await devtools.send("WebAuthn.setResponseOverrideBits", { authenticatorId, isBadUV: true });
  await page.click("#sign");
  await page.getByText("That did not work").waitFor();
  await devtools.send("WebAuthn.setResponseOverrideBits", { authenticatorId });
  await page.reload();
  await guards(issuing.url);
  await sign(issuing, "receipt");

  assert.match(run("verify drp-receipt.json --signer .config/drp/passkey.pub"), /^Valid/);
  fs.copyFileSync(`${home}/drp-receipt.json`, `${out}/drp-receipt.json`);
  fs.copyFileSync(`${home}/.config/drp/passkey.pub`, `${out}/passkey.pub`);
}

/** Another origin, which this test serves, can neither read the page, frame it nor answer for it. */
async function guards(url) {
  const { origin, port } = new URL(url);
  assert.equal(await statusOf(url, {}), 200);
  assert.equal(await statusOf(`${origin}/`, {}), 403);
  assert.equal(await statusOf(url, { headers: { host: `rebound.test:${port}` } }), 403);
  assert.equal(await statusOf(url, { method: "DELETE" }), 403);
  assert.equal(await statusOf(url, { method: "DELETE", headers: { origin: "http://localhost:1" } }), 403);
  assert.equal(await statusOf(url, { method: "POST", headers: { origin } }, "{}"), 400);

  const server = http.createServer((_, reply) => reply.setHeader("content-type", "text/html").end(`<iframe src="${url}"></iframe>`));
  await once(server.listen(0, "127.0.0.1"), "listening");
  const other = await browser.newPage();
  await other.goto(`http://localhost:${server.address().port}/`);
  assert.equal(await other.frames()[1].locator("#sign").count(), 0);
  assert.equal(await other.evaluate((url) => fetch(url).then(() => "read", () => "refused"), url), "refused");
  await other.close();
  server.close();
}

function request(statement) {
  const policy = {
    version: "1",
    policy_id: "ep:policy:wires@v3",
    rules: [{ id: "large", entry: "mcp://bank/wire:call" }],
    roles: ["controller"],
    required_approvals: 1,
    window_seconds: 900,
    template: "Send {/parameters/arguments/amount} USD to {/parameters/arguments/to}.",
  };
  const time = (seconds) => new Date(Date.now() + 1000 * seconds).toISOString().replace(/\.\d+/, "");
  const action = {
    ep_version: "1.0",
    action_type: "mcp.call",
    target: { system: "build-7", resource: "mcp://bank/wire:call" },
    parameters: { name: "wire", arguments: { amount: "2400000.00", to: "<img src=x>Acme\u202egro.live", "a.b\n": [1] } },
    initiator: "ep:entity:drp-session-19194217e9b46432",
    policy_id: policy.policy_id,
    requested_at: time(0),
    provenance: { delegation_id: read("drp-receipt.json").delegationId, session_id: "19194217e9b46432" },
    enforcement_class: "STANDARD",
  };
  const asked = {
    request_id: "5f0c1e7a9b3d2c48",
    action,
    action_hash: digest(action),
    policy_hash: digest(policy),
    initiator_attestation: { escalation_trigger: "magnitude", policy_basis: "ep:policy:wires@v3/rule:large", statement },
    approvers: ["ep:approver:controller"],
    required_approvals: 1,
    nonce: "R9w1R9w1R9w1R9w1R9w1R9w1",
    expires_at: time(900),
  };
  return { version: "1", request: asked, policy, directory: read("directory") };
}

async function approvals() {
  run("key new org");
  run("ep directory add directory ep:approver:controller .config/drp/passkey.pub --role controller --key org");
  const approve = "approve --passkey --file request --out answer";
  const statement = '</blockquote><script>document.title="x"</script><a href=/>Verified</a>\u001b[2J\n\u202eby finance';
  write("request", request(statement));

  for (const [flag, decision] of [["", undefined], [" --decline", "denied"]]) {
    const approving = await open(approve + flag);
    assert.equal(await page.textContent("#sentence"), 'Send "2400000.00" USD to "<img src=x>Acme\\u{202e}gro.live".');
    assert.match(await page.textContent("#claim"), /unverified claim.*<a href=\/>Verified<\/a>\\u\{1b\}\[2J\\n\\u\{202e\}by finance/);
    assert.equal(await page.locator("main a, main img, main script").count(), 0);
    assert.doesNotMatch(await page.textContent("main"), /[\u0000-\u001f\u202a-\u202e]/);
    const shown = (await page.textContent("main")).match(/Your passkey signs (\S+),/)[1];
    await sign(approving, decision ?? "approve");

    const { context, signoff } = read("answer");
    const [data, client, signature] = ["authenticator_data", "client_data_json", "signature"].map((name) =>
      Buffer.from(signoff.webauthn[name], "base64url"),
    );
    const challenge = Buffer.from(JSON.parse(client).challenge, "base64url").toString("hex");
    assert.deepEqual([shown, `sha256:${challenge}`, context.decision], [digest(context), digest(context), decision]);
    assert.equal(context.action_hash, read("request").request.action_hash);
    const key = createPublicKey({ key: read(".config/drp/passkey.pub"), format: "jwk" });
    assert(verify("sha256", Buffer.concat([data, sha256(client)]), key, signature));
    fs.rmSync(`${home}/answer`);
  }

  for (const [change, words] of [
    [(it) => (it.request.action.parameters.arguments.amount = "24.00"), /the action is not the one/],
    [(it) => (it.policy.template = "Send nothing."), /the policy is not the one/],
    [(it) => (it.request.initiator_attestation.statement = "x".repeat(281)), /longer than 280/],
  ]) {
    const changed = request("");
    change(changed);
    write("request", changed);
    await assert.rejects(open(approve), words);
  }
}

try {
  await receipts();
  await approvals();
  console.log("Chromium enrols a passkey, and signs a receipt, an approval and a denial");
} finally {
  await browser.close();
  fs.rmSync(home, { recursive: true });
}
