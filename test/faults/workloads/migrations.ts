import { changeSharding } from "../../../src/client/sharding/sharding.js";
import { limits } from "../../../src/engine/base/limits.js";
import type { Layout } from "../../../src/engine/routing/layout.js";
import { RefusedError } from "../../../src/index.js";
import { type Load, lanes, type Workload } from "../harness/load.js";
import type { SeededRandom } from "../harness/seeded-random.js";
import { recordJti } from "./jtis.js";

/** Two configurations that put most keys in different regions. */
export function shardConfigsFor({ regions }: Layout, group: string) {
  const shares = { 1: [100], 2: [80, 20], 3: [60, 10, 30] }[regions.length];
  return [64, 16].map((totalShards, turn) => ({
    baseRegions: Object.fromEntries(
      regions.map((region, at) => [region, shares[(at + turn) % shares.length]]),
    ),
    groups: { [group]: { totalShards } },
  }));
}

const stepsPerMigration = 12;
const outcomeUnknown = Symbol("the call ended with its outcome unknown");

/**
 * Reshards a tenant repeatedly while its jtis are raced for and replayed. A generation that holds a live jti cannot be
 * retired, so the workload moves to a new tenant when one reaches the limit on generations.
 */
export function migrations(load: Load, random: SeededRandom): Workload {
  const { clients } = load.testbed;
  const used: { tenant: string; clientId: string; jti: string }[] = [];
  const shardConfigs = shardConfigsFor(load.testbed.recorder.deployment.layout, "client-based");
  let steps = 0;

  async function send(request) {
    const isRead = request.command === "settle";
    const { reply } = await load.call(random.pick(clients), { via: "direct", request, isRead });
    if (!reply) throw outcomeUnknown;
    return reply;
  }

  async function migrate(tenant: string, data: object): Promise<void> {
    // Ignore a refusal here. The call is in the history, so the checker validates it.
    await changeSharding({ send }, { command: "migrate", tenant, data }).catch((error) => {
      if (error !== outcomeUnknown && !(error instanceof RefusedError)) throw error;
    });
  }

  function race({ tenant, ...proof }: (typeof used)[number]): Promise<unknown> {
    return Promise.all(
      clients.map((client) => load.call(client, recordJti(proof, random.pick(lanes), tenant))),
    );
  }

  return {
    stepsPerSecond: 3,
    step() {
      const serial = Math.floor(steps / stepsPerMigration);
      const tenant = `moving-${Math.floor(serial / (limits.liveGenerations - 1))}`;
      const isDue = ++steps % stepsPerMigration === stepsPerMigration / 2;
      used.push({ tenant, clientId: `app-${steps % 7}`, jti: `moving-${steps}` });
      return Promise.all([
        isDue && migrate(tenant, shardConfigs[serial % shardConfigs.length]),
        race(used.at(-1)),
        race(random.pick(used.slice(-stepsPerMigration * limits.liveGenerations))),
      ]);
    },
    probes: [],
  };
}
