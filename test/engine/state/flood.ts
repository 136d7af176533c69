// Run with --expose-gc. Floods a store with rate-limit keys through the host's `execute`, and prints the results.

import { rateWindow } from "../../../dist/actors/rate-limits/rate-window.js";
import { tokenBucket } from "../../../dist/actors/rate-limits/token-bucket.js";
import { authLimits } from "../../../dist/actors/shared/limits.js";
import { execute } from "../../../dist/engine/state/execute.js";
import { InMemoryHost } from "../../../dist/testing/in-memory-host.js";

/** A third of the real quota, to save time. */
const quota = authLimits.rateKeys / 3;

const host = new InMemoryHost(Date.UTC(2030, 0, 1));
const sender = (actor, commandName, data) => {
  actor.mostKeys /= 3;
  host.registry.add(actor);
  const command = actor.commands[commandName];
  const routed = {
    id: "c",
    caller: "test",
    actor,
    commandName,
    command,
    input: command.input.parse(data),
    digest: "",
  };
  return (tenant, key) => {
    const address = host.router.addressOf(actor, tenant, key);
    const { error, entry } = execute(host, { ...routed, address }, host.now, undefined);
    return error === undefined ? "accepted" : `${error.code}${entry ? ", in the log" : ""}`;
  };
};
const senders = [sender(rateWindow, "increment", { limit: 5 }), sender(tokenBucket, "take", { cost: 50 })];
const heapBytes = () => {
  globalThis.gc();
  return process.memoryUsage().heapUsed;
};

const before = heapBytes();
const outcomes = {};
for (const send of senders) {
  for (const tenant of ["first", "second"]) {
    for (let i = 0; i < quota + 1000; i++) {
      const outcome = send(tenant, `scim-auth:${i}`);
      outcomes[outcome] = (outcomes[outcome] ?? 0) + 1;
      if (i % 100 === 0) host.now++;
    }
  }
}
const [rows, full] = [host.store.size, heapBytes()];
const known = senders[0]("first", "scim-auth:0");
host.now += 61_000;
while (host.store.sweep(host.now, 4000));
const [rowsAfter, after] = [host.store.size, heapBytes()];
const later = senders[0]("first", "new");
console.log(JSON.stringify({ outcomes, rows, known, rowsAfter, later, before, full, after }));
