import { setTimeout as sleep } from "node:timers/promises";
import { changeSharding } from "../../../src/client/sharding/sharding.js";
import { limits } from "../../../src/engine/base/limits.js";
import { tokenRevocation } from "../../../src/index.js";
import { ignoreTransientError } from "../../faults/harness/history.js";
import type { Load, Workload } from "../../faults/harness/load.js";
import type { SeededRandom } from "../../faults/harness/seeded-random.js";
import { shardConfigsFor } from "../../faults/workloads/migrations.js";

/** A plain NATS client enqueues revocations on the intake, while an operator reshards their tenant from time to time. */
export async function reshardedIntake(load: Load, random: SeededRandom): Promise<Workload> {
  const { testbed } = load;
  const nats = await testbed.connectPlain();
  const configs = shardConfigsFor(testbed.recorder.deployment.layout, tokenRevocation.group.name);
  let [migrations, serial] = [0, 0];
  const tenant = () => `intake-${Math.floor(migrations / (limits.liveGenerations - 1))}`;

  async function enqueue(): Promise<void> {
    const calls = Array.from({ length: random.pick([1, 4, 12]) }, () => {
      const id = `revocation-${serial++}`;
      const data = { jti: id, expiresAt: Date.now() + 3_600_000 };
      return load.begin({
        via: "plain",
        request: { id, tenant: tenant(), actor: tokenRevocation.name, command: "revoke", data },
      });
    });
    const payload = JSON.stringify(calls.map(({ request }) => request));
    for (let attempts = 0; attempts < 3; attempts++) {
      const ack = await nats.request("latchlog.cmd.admin", payload, { timeout: 1000 }).catch(() => undefined);
      for (const call of calls)
        Object.assign(call, { enqueued: ack && !ack.json().error, endedAt: performance.now() });
      if (calls[0].enqueued) return;
      await sleep(100);
    }
  }

  function migrate(): Promise<unknown> {
    const change = { command: "migrate", tenant: tenant(), data: configs[migrations++ % configs.length] };
    return changeSharding(testbed.clients[0].latch, change).catch(ignoreTransientError);
  }

  return { stepsPerSecond: 10, step: () => (random.chance(0.1) ? migrate() : enqueue()), probes: [] };
}
