import { LatchlogError, messageOf } from "../model/errors.js";
import type { Registry } from "../model/registry.js";
import { evolve } from "../state/evolve.js";
import { Store } from "../state/store.js";
import type { Commit, Head } from "./commit.js";
import { type Image, readImage } from "./image.js";
import type { PartitionLog } from "./log.js";

export async function loadStore(log: PartitionLog, registry: Registry, image: Image): Promise<Store> {
  const store = new Store();
  await readImage(log, image, ({ actor: name, tenant, shard, status }) => {
    const actor = registry.actor(name);
    const table = store.open(actor, tenant, shard);
    table.status = status;
    return { actor, put: (row) => store.put(table, row.key, row) };
  });
  return store;
}

/** Applies a commit to a partition's state. `before` is the commit that it follows. */
export function replay(
  store: Store,
  registry: Registry,
  log: PartitionLog,
  commit: Commit,
  before: Head,
): void {
  if (commit.log !== before.log) store.voidOneTimeValues();
  try {
    for (const entry of commit.entries) evolve(store, registry, entry, entry.events, commit.time);
  } catch (cause) {
    const problem = `cannot replay ${log.positionOf(commit.counter)}: ${messageOf(cause)}`;
    throw new LatchlogError("replay_failed", problem, { cause });
  }
  store.sweep(commit.time, Number.POSITIVE_INFINITY);
}
