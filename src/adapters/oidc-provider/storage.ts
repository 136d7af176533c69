import { hash } from "node:crypto";
import type { AdapterPayload } from "oidc-provider";
import { z } from "zod";
import { authLimits } from "../../actors/shared/limits.js";
import type { Latch } from "../../client/latch.js";
import { Encryption, type EncryptionKey, type EncryptionOptions } from "../../client/records/encryption.js";
import { LatchlogError } from "../../engine/base/errors.js";
import { isRecord } from "../../engine/base/json.js";
import { limits } from "../../engine/base/limits.js";
import { parseOrThrow } from "../../engine/base/schemas.js";
import type { CallOptions } from "../../engine/client/calls.js";
import type { Sealed } from "../../engine/model/vault.js";
import { signingLimits } from "../../signing/limits.js";

export interface OidcAdapterOptions extends EncryptionOptions {
  /** Encrypts every payload. It never leaves this process, and all of the provider's processes need the same. */
  readonly encryptionKey: EncryptionKey;
  /** Default: the client's. Each issuer needs its own. */
  readonly tenant?: string | undefined;
  /** For each call to Latchlog. Default: the client's. */
  readonly timeoutMs?: number | undefined;
}

/** Strict, since with a misspelt `tenant` two issuers would accept each other's tokens. `Encryption` checks the keys. */
const settings = z.strictObject({
  encryptionKey: z.unknown(),
  previousEncryptionKeys: z.array(z.unknown()).optional(),
  tenant: z.string().min(1).max(limits.tenantChars).optional(),
  timeoutMs: z.number().positive().max(limits.deadlineMs).optional(),
});

/** The provider's IDs are bearer secrets. They are long and random, so a hash hides them and needs no key. */
export function keyOf(model: string, id: string): string {
  return `${model}:${hash("sha256", id)}`;
}

/** The provider may give a life that is over, or a fraction. One beyond the limit is as good as endless. */
export function ttlOf(expiresIn: number | undefined): number | undefined {
  return expiresIn !== undefined && expiresIn <= authLimits.oidcSeconds
    ? Math.max(0, Math.ceil(expiresIn))
    : undefined;
}

/** A name for the audit log. Nothing is decided by it, so a long one is cut rather than refused. */
export function auditName(name: unknown): string | undefined {
  return typeof name === "string" && name !== "" ? name.slice(0, signingLimits.nameChars) : undefined;
}

/** What the adapters of all models share: the way to Latchlog, and the keys. */
export class Storage {
  readonly callOptions: CallOptions;
  readonly #encryption: Encryption;

  constructor(
    readonly latch: Latch,
    options: OidcAdapterOptions,
  ) {
    // Often an unset variable. It is better found now than at the first sign-in.
    if (options?.encryptionKey === undefined) {
      const problem = "encryptionKey: missing; make one with `openssl rand -base64 32`";
      throw new LatchlogError("invalid_option", problem);
    }
    const { tenant = latch.tenant, timeoutMs } = parseOrThrow(settings, options, "", "invalid_option");
    // A browser is waiting, so nothing is gained by a queue.
    this.callOptions = { tenant, timeoutMs, lane: "direct" };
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

  /** A user code is short enough to be found from a hash. The first is under the current key. */
  macsOf(userCode: string): string[] {
    return this.#encryption.macs(`oidc user code ${userCode}`);
  }
}
