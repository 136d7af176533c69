import type { Sealed } from "../../engine/model/vault.js";
import type { KeyFacts } from "../../events/signing/signing-key.js";

export interface SigningKeyState extends KeyFacts {
  readonly status: "stored";
  readonly storedAt: number;
  /** Armored. */
  readonly publicKey: string;
  /** Only the part that signs, unlocked. The passphrase is not kept. */
  readonly privateKey: Sealed;
}
