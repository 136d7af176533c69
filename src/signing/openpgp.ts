import { LatchlogError } from "../engine/base/errors.js";
import { dearmor, type Unusable } from "./armor.js";
import { Thread } from "./thread.js";
import type { UnlockedKey } from "./unlock.js";

/**
 * Unlocking a key is deliberately slow, and can take seconds. It has its own thread, so that it delays no
 * signature.
 */
const [unlockThread, signThread] = [new Thread(), new Thread()];

/** Decodes an armored private key, and removes its passphrase in a worker thread. */
export async function unlockKey(
  armored: string,
  passphrase: string | undefined,
  now: number,
  signal: AbortSignal,
): Promise<UnlockedKey | Unusable> {
  const decoded = dearmor(armored);
  if (decoded.kind === "unusable") return decoded;
  return unlockThread.run({ kind: "unlock", packets: decoded.packets, passphrase, now }, signal);
}

/** Returns an armored, detached signature of the exact bytes of `payload`. `privateKey` comes from `unlockKey`. */
export async function signDetached(
  privateKey: Uint8Array,
  payload: Uint8Array,
  now: number,
  signal: AbortSignal,
): Promise<string> {
  const outcome = await signThread.run({ kind: "sign", privateKey, payload, now }, signal);
  if (outcome.kind === "signed") return outcome.signature;
  throw new LatchlogError(outcome.error.code, outcome.error.message);
}
