import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import { createMachine } from "xstate";
import { z } from "zod";
import { limits } from "../../src/engine/base/limits.js";
import { accept, command, defineActor, defineEvents, defineGroup } from "../../src/index.js";
import { deploymentOn } from "../support/deployment.js";
import { cleanUp, startTestNats } from "../support/nats/servers.js";

const servedPerTick = 100;
const offeredPerTick = 10 * servedPerTick;
const queueBytes = limits.messageBytes;

/** Each command blocks in its prepare step until the test releases it, so capacity does not depend on the machine. */
function slowActor() {
  const blocked: (() => void)[] = [];
  let isSlow = true;
  const events = defineEvents("stamp", { Stamped: z.object({}) });
  const actor = defineActor({
    events,
    group: defineGroup({ name: "stamps", placement: "tenant" }),
    per: "key",
    lifecycle: createMachine({
      initial: "absent",
      states: { absent: { on: { Stamped: "stamped" } }, stamped: {} },
    }),
    create: { Stamped: () => ({}) },
    evolve: {},
    commands: {
      make: command.create({
        input: z.strictObject({}),
        prepare: () => (isSlow ? new Promise<void>((resolve) => blocked.push(resolve)) : undefined),
        decide: () => accept(events.Stamped({})),
      }),
    },
  });
  function serve(count: number): void {
    for (const resolve of blocked.splice(0, count)) resolve();
  }
  function speedUp(): void {
    isSlow = false;
    serve(blocked.length);
  }
  return { actor, serve, speedUp };
}

test.each(["direct", "queued"] as const)(
  "at ten times capacity the %s lane rejects commands as overloaded, stays within its limits, and recovers",
  async (lane) => {
    const { actor, serve, speedUp } = slowActor();
    const deployment = deploymentOn((await startTestNats()).url, { actors: [actor], queueBytes });
    await deployment.host();
    const latch = await deployment.client({ lane, timeoutMs: 80_000 });
    cleanUp(speedUp);
    const send = () => latch.send({ actor: "stamp", command: "make" });
    const [log] = await deployment.logsOf("stamps");
    const js = await deployment.js();

    const replies = [];
    let [overloaded, maxWaiting, maxStoredBytes] = [0, 0, 0];
    // Send enough commands to exceed the limits by far if none were rejected.
    while (replies.length < 2.5 * limits.partitionPendingCommands) {
      for (let i = 0; i < offeredPerTick; i++) {
        replies.push(
          send().then((reply) => {
            if (reply.error?.code === "overloaded") overloaded++;
            return reply;
          }),
        );
      }
      serve(servedPerTick);
      const [{ partitions }, { state }] = await Promise.all([
        latch.status(),
        js.info(js.names.queue(log.partition).stream),
        sleep(20),
      ]);
      maxWaiting = Math.max(maxWaiting, ...partitions.map(({ waiting = 0 }) => waiting));
      maxStoredBytes = Math.max(maxStoredBytes, state.bytes);
    }
    expect(overloaded).toBeGreaterThanOrEqual(offeredPerTick);
    expect(maxWaiting).toBeGreaterThan(offeredPerTick);
    expect(maxWaiting).toBeLessThanOrEqual(limits.partitionPendingCommands);
    expect(maxStoredBytes).toBeLessThanOrEqual(queueBytes);

    // Every accepted command must be in the log, and no rejected one.
    speedUp();
    const accepted = (await Promise.all(replies)).filter(({ ok }) => ok).map(({ id }) => id);
    const logged = (await deployment.entriesOf("stamps")).map(({ id }) => id);
    expect(logged.toSorted()).toEqual(accepted.toSorted());
    await expect.poll(send).toMatchObject({ ok: true });
  },
);
