import { z } from "zod";

/**
 * A value encrypted with its own data key. That key is stored outside the log, so the value is safe in an event.
 */
export const sealed = z.object({ key: z.string(), data: z.base64() });

export type Sealed = Readonly<z.infer<typeof sealed>>;

/**
 * Cryptographic operations that use the host's keys. They are bound to the current command's tenant, so one
 * tenant's MACs and sealed values are useless in another.
 */
export interface Vault {
  /**
   * Returns an HMAC in hex. Unlike a plain hash, it does not let a reader of the log recover a short code by
   * guessing.
   */
  mac(text: string): string;
  seal(plain: string | Uint8Array): Promise<Sealed>;
  /** Rejects with `key_missing` once the value has been erased. */
  unseal(value: Sealed): Promise<Buffer>;
}
