import { createHmac, randomBytes } from "node:crypto";
import { decrypt, encrypt } from "../base/cipher.js";
import { hasCode, ignore, LatchlogError } from "../base/errors.js";
import type { Sealed, Vault } from "../model/vault.js";
import type { HostKeys, Keyring } from "./keyring.js";

/**
 * Provides each tenant's `Vault`. Sealing is envelope encryption: each value is encrypted with its own data key,
 * which is stored in the keyring. A vault also computes HMACs of short codes.
 */
export class Vaults {
  constructor(
    private readonly keyring: Keyring,
    private readonly keys: HostKeys,
  ) {}

  /** The fingerprints of the master keys that this host was given. */
  get masterKeys(): string[] {
    return this.keyring.fingerprints;
  }

  /** Returns a tenant's vault. Its `seal` adds the ID of each new data key to `createdKeyIds`. */
  of(tenant: string, createdKeyIds?: string[]): Vault {
    return {
      mac: (text) =>
        createHmac("sha256", this.keys.mac)
          .update(JSON.stringify([tenant, text]))
          .digest("hex"),
      seal: async (plain) => {
        const value = await this.seal(tenant, Buffer.from(plain));
        createdKeyIds?.push(value.key);
        return value;
      },
      unseal: (value) => this.unseal(tenant, value),
    };
  }

  /**
   * Destroys a sealed value's data key. It unseals the value first, to prove that the key belongs to this value and
   * this tenant. A forged value therefore cannot destroy another key, such as one of the host's own.
   */
  async erase(tenant: string, value: Sealed): Promise<void> {
    try {
      await this.unseal(tenant, value);
    } catch (error) {
      if (hasCode(error, "key_missing")) return;
      throw error;
    }
    await this.keyring.destroy(value.key);
  }

  /** Destroys data keys that no stored value uses. It ignores failures, because a leftover key decrypts nothing. */
  async discard(ids: readonly string[]): Promise<void> {
    for (const id of ids) await this.keyring.destroy(id).catch(ignore);
  }

  private async seal(tenant: string, plain: Buffer): Promise<Sealed> {
    const dataKey = randomBytes(32);
    const data = encrypt(dataKey, plain, tenant);
    return { key: await this.keyring.add(dataKey), data };
  }

  private async unseal(tenant: string, { key, data }: Sealed): Promise<Buffer> {
    const damaged = (): LatchlogError =>
      new LatchlogError("unsealable", "the sealed value is damaged, or is another tenant's");
    // Validate the key's ID, because it becomes part of a NATS subject.
    if (!/^[0-9a-f]{16}$/.test(key)) throw damaged();
    const plain = decrypt(await this.keyring.get(key), data, tenant);
    if (plain === undefined) throw damaged();
    return plain;
  }
}
