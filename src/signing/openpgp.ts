import { LatchlogError } from "../engine/base/errors.js";
import { dearmor, type Unusable } from "./armor.js";
import { Thread } from "./thread.js";
import type { UnlockedKey } from "./unlock.js";

/** Unlocking takes up to seconds by design, so it has a thread that no signature waits for. */
const [unlockThread, signThread] = [new Thread(), new Thread()];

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

/** An armored signature of the bytes as they are. `privateKey` is an `UnlockedKey`'s. */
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
