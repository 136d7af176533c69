import { hash } from "node:crypto";
import { apiKey, sessionToken } from "../../../src/actors/index.js";

export const sha = (secret) => hash("sha256", secret);

/** Creates a key whose secret is `lk_<id>`, unless one is given, and returns its `Story`. */
export function createKey(scenario, id, { tenant, secret = `lk_${id}`, ...settings } = {}) {
  const data = { hash: sha(secret), name: id, scopes: ["read"], ...settings };
  return scenario.of(apiKey, { key: id, tenant }).when("create", data).thenAccepted();
}

export function mintToken(scenario, token, parentSecret, { tenant, ...options } = {}) {
  return scenario.of(sessionToken, { tenant }).when("mint", { parentSecret, proof: sha(token), ...options });
}
