import { z } from "zod";
import { LatchlogError } from "../../engine/base/errors.js";
import { isRecord } from "../../engine/base/json.js";
import { parseOrThrow } from "../../engine/base/schemas.js";
import { authLimits } from "../shared/limits.js";
import type { Key } from "./keys.js";

/** A named set of records, ordered by key. Create one with `defineFamily`. */
export interface Family<K extends Key = Key, V = unknown> {
  readonly name: string;
  /** The schema of the keys, which must be a `z.tuple`. If undefined, any key is allowed. */
  readonly key: z.ZodType<unknown, K> | undefined;
  /**
   * The schema of the values. It only validates: a value is stored as given, without stripping, defaults or
   * transforms.
   */
  readonly value: z.ZodType<unknown, V> | undefined;
  /** The default lifetime of a record, counted from each put. If undefined, a record lasts until it is deleted. */
  readonly ttlSeconds: number | undefined;
  /** If true, the client encrypts the values, and hosts refuse unencrypted ones. */
  readonly secret: boolean;
}

export const lifetime = z.int().min(1).max(authLimits.recordSeconds);

/** Checks the shape instead of using `instanceof`, because a family may be defined with another copy of zod. */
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

/** Every client relies on these families being secret, so no definition may turn their secrecy off. */
export const alwaysSecret = ["auth_credentials", "mfa_secrets", "signing_keys"];

const [minute, hour] = [60, 3600];

/** Default lifetimes are looked up by name, so that redefining a family to add a schema keeps its lifetime. */
const defaultSeconds: ReadonlyMap<string, number> = new Map([
  ["challenges", 5 * minute],
  ["used_nonces", 6 * minute],
  ["oauth_states", 10 * minute],
  ["oidc_nonces", 10 * minute],
  ["jwks_cache", hour],
  ["processed_event_ids", hour],
]);

/**
 * Defines a record family. Give the same definition to the hosts. A family with a built-in name replaces the
 * built-in one, and keeps its lifetime unless it sets another: `defineFamily({ ...readyFamilies.identities,
 * value: identity })`.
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
