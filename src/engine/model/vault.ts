import { z } from "zod";

/** A value encrypted under a data key of its own, which is kept outside the log. It is safe in an event. */
export const sealed = z.object({ key: z.string(), data: z.base64() });

export type Sealed = Readonly<z.infer<typeof sealed>>;

/** The host's secrets, for the tenant of the command in hand: one tenant's cannot be used in another. */
export interface Vault {
  /** An HMAC in hex. Unlike a hash, it does not give a short code away to whoever reads the log. */
  mac(text: string): string;
  seal(plain: string | Uint8Array): Promise<Sealed>;
  /** Rejects with `key_missing` once the value has been erased. */
  unseal(value: Sealed): Promise<Buffer>;
}
