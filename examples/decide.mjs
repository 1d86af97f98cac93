// Asks drpd before it acts. Run it in a session: node decide.mjs ACTION PAYLOAD

import { once } from "node:events";
import { request } from "node:http";
import { json } from "node:stream/consumers";
import { setTimeout } from "node:timers/promises";

/** @type {(path: string, body: unknown) => Promise<any>} */
async function post(path, body) {
  const socketPath = process.env.DRP_SOCKET ?? "/run/drp/drpd.sock";
  const [response] = await once(request({ socketPath, path, method: "POST" }).end(JSON.stringify(body)), "response");
  const answer = await json(response);
  if (response.statusCode !== 200) throw new Error(answer.message);
  return answer;
}

/** @type {(action: string, payload: unknown) => Promise<any>} */
async function decide(action, payload) {
  let verdict = await post("/v1/decisions", { action, payload });
  while (verdict.decision === "REQUIRE_APPROVAL") {
    await setTimeout(1000);
    verdict = await post(`/v1/decisions/${verdict.requestId}`, {});
  }
  return verdict;
}

const { decision, refusal } = await decide(process.argv[2], JSON.parse(process.argv[3]));
if (decision === "ALLOW") {
  console.log("Allowed.");
} else {
  console.error(`${refusal.reason}: ${refusal.message}`);
  process.exitCode = 1;
}
