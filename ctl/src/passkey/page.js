"use strict";
const [sign, cancel, outcome] = ["sign", "cancel", "status"].map((id) => document.getElementById(id));
const { challenge, rpId, credentialId, name } = JSON.parse(sign.dataset.options);

const bytes = (text) => Uint8Array.from(atob(text.replaceAll("-", "+").replaceAll("_", "/")), (c) => c.charCodeAt(0));
const text = (buffer) =>
  btoa(String.fromCharCode(...new Uint8Array(buffer))).replaceAll("+", "-").replaceAll("/", "_").replaceAll("=", "");

async function enrol() {
  const { rawId, response } = await navigator.credentials.create({
    publicKey: {
      challenge: bytes(challenge),
      rp: { id: rpId, name: "drp" },
      user: { id: crypto.getRandomValues(new Uint8Array(16)), name, displayName: name },
      pubKeyCredParams: [{ type: "public-key", alg: -7 }],
      authenticatorSelection: { userVerification: "required" },
      attestation: "direct",
    },
  });
  return {
    credential_id: text(rawId),
    public_key: text(response.getPublicKey()),
    attestation_object: text(response.attestationObject),
    authenticator_data: text(response.getAuthenticatorData()),
    client_data_json: text(response.clientDataJSON),
  };
}

async function assert() {
  const allowCredentials = [{ type: "public-key", id: bytes(credentialId) }];
  const { response } = await navigator.credentials.get({
    publicKey: { challenge: bytes(challenge), rpId, allowCredentials, userVerification: "required" },
  });
  return {
    authenticator_data: text(response.authenticatorData),
    client_data_json: text(response.clientDataJSON),
    signature: text(response.signature),
  };
}

async function send(method, ceremony) {
  sign.disabled = true;
  try {
    const reply = await fetch(location.pathname, { method, body: JSON.stringify(await ceremony()) });
    const words = await reply.text();
    if (!reply.ok) throw new Error(words);
    outcome.textContent = words;
    cancel.disabled = true;
  } catch (error) {
    outcome.textContent = `That did not work: ${error.message}`;
    sign.disabled = false;
  }
}

sign.addEventListener("click", () => send("POST", credentialId ? assert : enrol));
cancel.addEventListener("click", () => send("DELETE", () => null));
