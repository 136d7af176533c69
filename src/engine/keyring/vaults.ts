import { createHmac, randomBytes } from "node:crypto";
import { decrypt, encrypt } from "../base/cipher.js";
import { hasCode, ignore, LatchlogError } from "../base/errors.js";
import type { Sealed, Vault } from "../model/vault.js";
import type { HostKeys, Keyring } from "./keyring.js";

/** Seals values, each under a data key of its own in the keyring, and keys the digests of short codes. */
export class Vaults {
  constructor(
    private readonly keyring: Keyring,
    private readonly keys: HostKeys,
  ) {}

  /** The fingerprints of the master keys that this host was given. */
  get masterKeys(): string[] {
    return this.keyring.fingerprints;
  }

  /** `made` collects the IDs of the data keys that `seal` makes. */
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

  /** It is opened first. That shows the key to be this value's and this tenant's, and none of the host's own. */
  async erase(tenant: string, value: Sealed): Promise<void> {
    try {
      await this.unseal(tenant, value);
    } catch (error) {
      if (hasCode(error, "key_missing")) return;
      throw error;
    }
    await this.keyring.destroy(value.key);
  }

  /** Destroys data keys that nothing refers to. One that is missed opens nothing, so it only does its best. */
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
    // It becomes a token of a subject.
    if (!/^[0-9a-f]{16}$/.test(key)) throw damaged();
    const plain = decrypt(await this.keyring.get(key), data, tenant);
    if (plain === undefined) throw damaged();
    return plain;
  }
}
