// The script that a `Thread` runs. Only this file and `unlock.ts` load OpenPGP.js.
import { parentPort } from "node:worker_threads";
import { createMessage, readPrivateKey, sign } from "openpgp";
import { messageOf } from "../engine/base/errors.js";
import { type Unusable, unusable } from "./armor.js";
import { type UnlockedKey, unlock } from "./unlock.js";

export type Task = { readonly now: number } & (
  | { readonly kind: "unlock"; readonly packets: Uint8Array; readonly passphrase: string | undefined }
  | { readonly kind: "sign"; readonly privateKey: Uint8Array; readonly payload: Uint8Array }
);

export interface Outcomes {
  readonly unlock: UnlockedKey | Unusable;
  readonly sign: { readonly kind: "signed"; readonly signature: string } | Unusable;
}

parentPort?.on("message", async (task: Task) => {
  const date = new Date(task.now);
  parentPort?.postMessage(
    await (task.kind === "unlock"
      ? unlock(task.packets, task.passphrase, date)
      : signWith(task.privateKey, task.payload, date)),
  );
});

async function signWith(binaryKey: Uint8Array, binary: Uint8Array, date: Date): Promise<Outcomes["sign"]> {
  try {
    const [signingKeys, message] = await Promise.all([
      readPrivateKey({ binaryKey }),
      createMessage({ binary }),
    ]);
    return { kind: "signed", signature: await sign({ message, signingKeys, date, detached: true }) };
  } catch (error) {
    return unusable(`the key cannot sign: ${messageOf(error)}`, "key_unusable");
  }
}
