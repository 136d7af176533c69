import { createHmac, randomBytes, randomUUID } from "node:crypto";
import { LatchlogError } from "../engine/base/errors.js";
import type { Sealed, Vault } from "../engine/model/vault.js";

/**
 * An in-memory replacement for the keyring. It keeps sealed values unencrypted, and events hold only a
 * reference to them.
 */
export class MemoryVault {
  private readonly macKey = randomBytes(32);
  private readonly values = new Map<string, { tenant: string; plain: Buffer }>();

  of(tenant: string): Vault {
    return {
      mac: (text) =>
        createHmac("sha256", this.macKey)
          .update(JSON.stringify([tenant, text]))
          .digest("hex"),
      seal: async (plain): Promise<Sealed> => {
        const key = randomUUID();
        this.values.set(key, { tenant, plain: Buffer.from(plain) });
        return { key, data: "" };
      },
      unseal: async ({ key }) => {
        const value = this.values.get(key);
        if (value?.tenant === tenant) return value.plain;
        throw new LatchlogError("key_missing", "this tenant has no such sealed value");
      },
    };
  }
}
