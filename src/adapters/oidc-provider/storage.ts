import { hash } from "node:crypto";
import type { AdapterPayload } from "oidc-provider";
import { z } from "zod";
import { authLimits } from "../../actors/shared/limits.js";
import type { Latch } from "../../client/latch.js";
import { Encryption, type EncryptionKey, type EncryptionOptions } from "../../client/records/encryption.js";
import { LatchlogError } from "../../engine/base/errors.js";
import { isRecord } from "../../engine/base/json.js";
import { parseOrThrow } from "../../engine/base/schemas.js";
import type { CallOptions } from "../../engine/client/calls.js";
import type { Sealed } from "../../engine/model/vault.js";
import { signingLimits } from "../../signing/limits.js";
import { callOptionsOf, callSettings } from "../call-options.js";

export interface OidcAdapterOptions extends EncryptionOptions {
  /**
   * The key that encrypts every payload. It is never sent to Latchlog. All the provider's processes need the
   * same key.
   */
  readonly encryptionKey: EncryptionKey;
  /** Default: the client's tenant. Each issuer needs its own tenant. */
  readonly tenant?: string | undefined;
  /** The timeout of each call to Latchlog. Default: the client's. */
  readonly timeoutMs?: number | undefined;
}

/**
 * The schema is strict, because a misspelt `tenant` would make two issuers accept each other's tokens.
 * `Encryption` validates the keys.
 */
const settings = callSettings.extend({
  encryptionKey: z.unknown(),
  previousEncryptionKeys: z.array(z.unknown()).optional(),
});

/**
 * Returns the actor key for an ID. The provider's IDs are bearer secrets, so the key holds only a hash. They
 * are long and random, so an unkeyed hash is enough.
 */
export function keyOf(model: string, id: string): string {
  return `${model}:${hash("sha256", id)}`;
}

/**
 * Converts the provider's `expiresIn`, which may be negative or fractional, to whole seconds. A lifetime
 * above the limit is treated as no expiry.
 */
export function ttlOf(expiresIn: number | undefined): number | undefined {
  return expiresIn !== undefined && expiresIn <= authLimits.oidcSeconds
    ? Math.max(0, Math.ceil(expiresIn))
    : undefined;
}

/**
 * Returns a name for the audit log. A long name is truncated instead of refused, because no decision depends
 * on it.
 */
export function auditName(name: unknown): string | undefined {
  return typeof name === "string" && name !== "" ? name.slice(0, signingLimits.nameChars) : undefined;
}

/** What the adapters of all models share: the client, its call options and the encryption keys. */
export class Storage {
  readonly callOptions: CallOptions;
  readonly #encryption: Encryption;

  constructor(
    readonly latch: Latch,
    options: OidcAdapterOptions,
  ) {
    // A missing key is usually an unset environment variable. Fail now instead of at the first sign-in.
    if (options?.encryptionKey === undefined) {
      const problem = "encryptionKey: missing; make one with `openssl rand -base64 32`";
      throw new LatchlogError("invalid_option", problem);
    }
    const { tenant = latch.tenant, timeoutMs } = parseOrThrow(settings, options, "", "invalid_option");
    this.callOptions = callOptionsOf({ tenant, timeoutMs });
    this.#encryption = new Encryption(tenant, options);
  }

  seal(model: string, key: string, payload: AdapterPayload): Sealed {
    return this.#encryption.seal(payload, model, key);
  }

  open(model: string, key: string, sealed: Sealed): AdapterPayload {
    const payload = this.#encryption.open(sealed, model, key);
    if (isRecord(payload)) return payload;
    throw new LatchlogError("undecryptable", `a record in ${model} is not a payload`);
  }

  /**
   * Returns a user code's HMAC under each key, current key first. A user code is so short that a plain hash
   * could be reversed by brute force.
   */
  macsOf(userCode: string): string[] {
    return this.#encryption.macs(`oidc user code ${userCode}`);
  }
}
