import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { workloads } from "../workloads/index.js";
import { check } from "./checker.js";
import { Dice } from "./dice.js";
import { faults, type Scene } from "./faults.js";
import type { Sabotage } from "./host-process.js";
import { Load, type Workload } from "./load.js";
import type { Round } from "./plan.js";
import type { Report } from "./report.js";
import { World } from "./world.js";

export interface RunOptions {
  /** It fixes the faults and the workloads' choices. The timing of real processes is not repeatable. */
  readonly seed: string;
  readonly servers: number;
  readonly plan: Iterable<Round>;
  /** Stop after this many. Default: when the plan ends. */
  readonly faults?: number;
  readonly sabotage?: Sabotage;
  onRound?(round: Round, tookMs: number, faultsSoFar: number): void;
}

const maxTurns = 5;
/** How long a recovery has under the full load. */
const fullLoadMs = 20_000;
const mib = 1024 * 1024;

/** Injects faults under load, and checks the history. After a violation the folder is kept. */
export async function runFaults(options: RunOptions): Promise<Report> {
  const { seed, servers, sabotage, faults: wanted } = options;
  const startedAt = performance.now();
  const folder = mkdtempSync(join(tmpdir(), "latchlog-faults-"));
  // Room for what the streams reserve and for what the run writes, yet quick to fill.
  const storeBytes = (96 + Math.ceil((wanted ?? 0) / 3)) * mib;
  const world = new World({ folder, servers, storeBytes, sabotage });
  const dice = new Dice(seed);
  const load = new Load(world, dice.fork("load"));
  const injected: string[] = [];
  const removeFolder = () => rmSync(folder, { recursive: true, force: true, maxRetries: 3 });
  process.once("exit", removeFolder);
  try {
    await world.start();
    const running = await Promise.all(workloads.map((start) => start(load, dice.fork(start.name))));
    await served(load, running);
    for (const workload of running) load.run(workload);

    let serial = 0;
    for (const round of options.plan) {
      const roundAt = performance.now();
      const own = dice.fork(serial++);
      // One fault can stop the traffic that another waits for. That one then gets another turn.
      for (let left = round, turns = 1; left.length > 0; turns++) {
        if (turns > maxTurns) throw new Error(`the moment for ${left} never comes`);
        left = await inject(left, world, load, own.fork(turns));
        await served(load, running);
      }
      injected.push(...round);
      options.onRound?.(round, performance.now() - roundAt, injected.length);
      if (injected.length >= wanted) break;
      // Once sabotage shows, the point is made.
      if (sabotage && check(world.history).length > 0) break;
    }
    if (!sabotage) await world.until("a log has been trimmed", () => world.witness.bases.size > 0);
    await conclude(world, load, running);
  } catch (error) {
    world.abandon("harness", error.stack);
  } finally {
    load.stop();
    await world.stop();
    process.off("exit", removeFolder);
  }

  const { history, witness } = world;
  const violations = check(history);
  if (violations.length === 0 || sabotage) removeFolder();
  else writeFileSync(join(folder, "history.json"), JSON.stringify({ ...history, log: [...history.log] }));
  const [snapshots, trims] = [witness?.snapshots.size ?? 0, witness?.bases.size ?? 0];
  const tookMs = performance.now() - startedAt;
  return { seed, servers, folder, tookMs, injected, history, snapshots, trims, violations };
}

/** Resolves to the faults that missed their moment. */
async function inject(round: Round, world: World, load: Load, dice: Dice): Promise<Round> {
  const target = await findTarget(world, dice.fork("target"));
  const outcomes = await Promise.all(
    round.map(async (name) => {
      const own = dice.fork(name);
      await sleep(own.below(300));
      world.note("fault", `${name} begins (${target.partition} on ${target.host.name})`);
      const missed = (await faults[name].inject({ world, load, dice: own, round, target })) === false;
      world.note("fault", `${name} ${missed ? "missed its moment" : "ends"}`);
      return missed ? [name] : [];
    }),
  );
  return outcomes.flat();
}

function findTarget(world: World, dice: Dice): Promise<Scene["target"]> {
  const busy = [...world.history.log].filter(([, commits]) =>
    commits.some(({ entries }) => entries.some(({ correlationId }) => correlationId?.startsWith("probe"))),
  );
  const [partition] = dice.pick(busy);
  return world.until(`${partition} has an owner`, async () => {
    const { partitions } = await world.clients[0].latch.status();
    const { owner, epoch } = partitions.find(({ name }) => name === partition);
    const host = world.hosts.find(({ serving }) => serving?.id === owner);
    const { stream } = world.js.names.log({ streamGroup: partition.replace(/\.\d+$/, ""), name: partition });
    return host && { partition, epoch, stream, host };
  });
}

/** Every lane of every partition in use serves again, every follower is fresh, and every host is well. */
async function served(load: Load, running: readonly Workload[]): Promise<void> {
  const { world } = load;
  // A call that has timed out stays in its queue. On a busy machine the full load would keep that backlog for ever.
  const thinning = setTimeout(() => {
    load.isThinned = true;
  }, fullLoadMs);
  await Promise.all([
    ...running.flatMap(({ probes }, at) =>
      probes.map((probe, index) => world.until(`probe ${index} of ${workloads[at].name} is served`, probe)),
    ),
    ...world.hosts.map((host) => world.until(`${host.name} is healthy`, () => host.isHealthy())),
  ]).finally(() => clearTimeout(thinning));
  load.isThinned = false;
  world.note("run", "served");
}

async function conclude(world: World, load: Load, running: readonly Workload[]): Promise<void> {
  load.stop();
  await world.until("every call has ended", () => load.isIdle);
  // A probe goes through each queue behind all that it held.
  await served(load, running);
  for (const workload of running) {
    await world.until("the followers have caught up", async () => (await workload.finish?.()) ?? true);
  }
  await world.until("the whole log has been read", () => world.witness.hasCaughtUp());
  world.history.complete = true;
  // An audit that a trim overtakes begins again. A damaged log fails every time.
  await world.until("the log passes an audit", async () => (await world.witness.audit()) ?? true);
}
