// Puts this whole process on virtual time and seeded randomness. Import it before any other module.
//
// The engine takes both from its `Runtime`. Two kinds of code do not: the workloads, which the fault harness also runs
// in real time, and the code that creates keys and secrets, which always uses node:crypto.

import crypto from "node:crypto";
import { syncBuiltinESMExports } from "node:module";
import timers from "node:timers/promises";
import { newSecret } from "../../../src/client/shared/secret.js";
import { SeededRandom } from "../../faults/harness/seeded-random.js";
import { Scheduler } from "./scheduler.js";

let scheduler = new Scheduler();
let random = new SeededRandom("");
let refills = 0;
/** What each signature of this run was made for. */
const signed = new Map<string, Buffer>();
const { sign, verify } = crypto;

/** Starts a new run. Everything that the previous run had scheduled is forgotten. */
export function resetGlobals(newRandom: SeededRandom): Scheduler {
  random = newRandom;
  scheduler = new Scheduler();
  signed.clear();
  // The client makes secrets from a pool of random bytes. Use up what the previous run left in it.
  for (const before = refills; refills === before; ) newSecret("");
  return scheduler;
}

/** The start of an Ed25519 private key in PKCS #8. The 32 bytes of the key follow it. */
const ed25519Prefix = Buffer.from("302e020100300506032b657004220420", "hex");

Date.now = () => Math.floor(scheduler.trueTime);
performance.now = () => scheduler.now;
Object.assign(timers, { setTimeout: (ms) => scheduler.sleep(ms) });
Object.assign(globalThis, {
  setTimeout: (callback, ms) => scheduler.after(ms, callback),
  setInterval(callback, ms) {
    const tick = () => {
      task = scheduler.after(ms, tick);
      callback();
    };
    let task = scheduler.after(ms, tick);
    return { cancel: () => task.cancel() };
  },
  clearTimeout: (timer) => timer?.cancel(),
  clearInterval: (timer) => timer?.cancel(),
});
Object.assign(crypto, {
  randomBytes: (length) => random.bytes(length),
  randomFillSync(buffer) {
    refills++;
    return buffer.fill(random.bytes(buffer.length));
  },
  sign(algorithm, data, key) {
    const signature = sign(algorithm, data, key);
    signed.set(signature.toString("latin1"), Buffer.from(data));
    return signature;
  },
  // Verifying took a fifth of a run. A signature that was made for the same bytes in this run is taken as valid.
  verify: (algorithm, data, key, signature) =>
    signed.get(signature.toString("latin1"))?.equals(Buffer.from(data)) ||
    verify(algorithm, data, key, signature),
  randomUUID: () => random.uuid(),
  randomInt: (min, max) =>
    (max === undefined ? 0 : min) + Math.floor(random.below(max === undefined ? min : max - min)),
  generateKeyPairSync() {
    const key = Buffer.concat([ed25519Prefix, random.bytes(32)]);
    const privateKey = crypto.createPrivateKey({ key, format: "der", type: "pkcs8" });
    return { privateKey, publicKey: crypto.createPublicKey(privateKey) };
  },
});
syncBuiltinESMExports();
