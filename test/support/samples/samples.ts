import { hash } from "node:crypto";
import { z } from "zod";
import { startTime } from "../../../src/testing/index.js";
import { aSecret, pkce } from "./oauth.js";

const { proof, verifier } = aSecret();

/** Values that make a sample command fit a sample state, so that it gets past the first check. */
const byName = {
  proof,
  verifier,
  ...pkce,
  redirectUri: "a",
  attemptsLeft: 2,
  ttlSeconds: 60,
  intervalSeconds: 5,
  expiresAt: startTime + 60_000,
  until: startTime + 60_000,
  maxExpiresAt: startTime + 7_200_000,
  code: "BCDF-GHJK",
};

const candidates = [
  "a",
  1,
  true,
  hash("sha256", "a"),
  "YQ==",
  "A",
  "ed25519:YQ",
  "https://app.example/",
  `whsec_${"A".repeat(32)}`,
  startTime,
  {},
];

/** Returns the simplest value that a schema accepts. An object gets its required fields and those in `byName`. */
export function sampleOf(schema: z.ZodType, name = ""): unknown {
  const def = schema.def;
  const built = [];
  if (Object.hasOwn(byName, name)) built.push(byName[name]);
  if (def.type === "object") {
    const fields = Object.entries(def.shape).filter(
      ([field, type]) => Object.hasOwn(byName, field) || !z.object({ type }).safeParse({}).success,
    );
    built.push(Object.fromEntries(fields.map(([field, type]) => [field, sampleOf(type, field)])));
  }
  if (def.type === "array") built.push([sampleOf(def.element)], []);
  if (def.type === "tuple") built.push(def.items.map((item) => sampleOf(item)));
  if (def.type === "enum") built.push(...Object.values(def.entries));
  if (def.type === "literal") built.push(...def.values);
  for (const inner of [def.innerType, def.in, ...(def.type === "union" ? def.options : [])]) {
    if (inner) built.push(sampleOf(inner, name));
  }
  return [...built, ...candidates].find((value) => schema.safeParse(value).success);
}
