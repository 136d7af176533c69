import { z } from "zod";
import { LatchlogError } from "../../engine/base/errors.js";
import { isRecord } from "../../engine/base/json.js";
import { parseOrThrow } from "../../engine/base/schemas.js";
import { authLimits } from "../shared/limits.js";
import type { Key } from "./keys.js";

/** A named set of records, in order of key. Make one with `defineFamily`. */
export interface Family<K extends Key = Key, V = unknown> {
  readonly name: string;
  /** A `z.tuple`. With none, any key will do. */
  readonly key: z.ZodType<unknown, K> | undefined;
  /** It only checks. A value is stored as it was given, so nothing is stripped, added or transformed. */
  readonly value: z.ZodType<unknown, V> | undefined;
  /** How long a record lives from each put, unless the put says otherwise. With none, until it is deleted. */
  readonly ttlSeconds: number | undefined;
  /** Its values are encrypted by the client, and hosts take no others. */
  readonly secret: boolean;
}

export const lifetime = z.int().min(1).max(authLimits.recordSeconds);

/** By shape, since a family may be defined with another copy of zod. */
const isSchema = (value: unknown): value is Record<string, unknown> =>
  isRecord(value) && "safeParse" in value;

const definition = z.strictObject({
  name: z
    .string()
    .regex(/^[a-z][a-z0-9_]{0,63}$/, "expected up to 64 lower-case letters, digits and underscores"),
  key: z.custom((key) => isSchema(key) && key.type === "tuple", "expected a z.tuple([…])").optional(),
  value: z.custom(isSchema, "expected a zod schema").optional(),
  ttlSeconds: lifetime.optional(),
  secret: z.boolean().optional(),
});

/** Their names promise secrecy to every client, so no definition may take it away. */
export const alwaysSecret = ["auth_credentials", "mfa_secrets", "signing_keys"];

const [minute, hour] = [60, 3600];

/** By name, so that giving one of these a schema cannot make its records last for ever. */
const defaultSeconds: ReadonlyMap<string, number> = new Map([
  ["challenges", 5 * minute],
  ["used_nonces", 6 * minute],
  ["oauth_states", 10 * minute],
  ["oidc_nonces", 10 * minute],
  ["jwks_cache", hour],
  ["processed_event_ids", hour],
]);

/**
 * Hosts must be given the family too. One with the name of a ready family takes its place, and keeps
 * its lifetime unless it gives another: `defineFamily({ ...readyFamilies.identities, value: identity })`.
 */
export function defineFamily<K extends Key = Key, V = unknown>(
  spec: Pick<Family, "name"> & Partial<Family<K, V>>,
): Family<K, V> {
  parseOrThrow(definition, spec, "family", "invalid_definition");
  const {
    name,
    key,
    value,
    ttlSeconds = defaultSeconds.get(name),
    secret = alwaysSecret.includes(name),
  } = spec;
  if (!secret && alwaysSecret.includes(name)) {
    throw new LatchlogError("invalid_definition", `${name} is always secret; choose another name`);
  }
  return Object.freeze({ name, key, value, ttlSeconds, secret });
}
