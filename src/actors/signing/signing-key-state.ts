import type { Sealed } from "../../engine/model/vault.js";
import type { KeyFacts } from "../../events/signing/signing-key.js";

export interface SigningKeyState extends KeyFacts {
  readonly status: "stored";
  readonly storedAt: number;
  /** The armored public key. */
  readonly publicKey: string;
  /** The secret of the key or subkey that signs, with its passphrase removed. The passphrase is not stored. */
  readonly privateKey: Sealed;
}
