import type { Group } from "../model/group.js";
import type { KeyCounts } from "../model/sharding/shard-plan.js";
import type { ExecutionContext } from "./context.js";
import { isLive } from "./table.js";

/** Counts a tenant's unexpired keys in one partition, by actor and generation. */
export function countKeys(
  { store, registry }: ExecutionContext,
  group: Group,
  tenant: string,
  now: number,
): KeyCounts[] {
  const actors = [...registry.actors.values()].filter((actor) => actor.group.name === group.name);
  const tables = actors.flatMap((actor) => store.tablesOf(actor, tenant)).filter(({ shard }) => shard !== "");
  return sumKeyCounts(
    tables.map(({ actor, shard, rows }) => {
      let [keys, until] = [0, 0];
      for (const row of rows.values()) {
        if (!isLive(row, now)) continue;
        keys++;
        until = Math.max(until, row.expiresAt ?? Number.POSITIVE_INFINITY);
      }
      const selfRouting = actor.per === "key" && actor.idType !== undefined;
      return {
        actor: actor.name,
        generation: Number.parseInt(shard, 10),
        keys,
        selfRouting,
        until: Number.isFinite(until) ? until : undefined,
      };
    }),
  );
}

/** Adds up the counts for each actor and generation. The result lists the newest generation first. */
export function sumKeyCounts(parts: readonly KeyCounts[]): KeyCounts[] {
  const sums = new Map<string, KeyCounts>();
  for (const part of parts.filter(({ keys }) => keys > 0)) {
    const name = `${part.actor} ${part.generation}`;
    const sum = sums.get(name) ?? { ...part, keys: 0 };
    const until =
      sum.until === undefined || part.until === undefined ? undefined : Math.max(sum.until, part.until);
    sums.set(name, { ...sum, keys: sum.keys + part.keys, until });
  }
  return [...sums.values()].sort((a, b) => b.generation - a.generation || (a.actor < b.actor ? -1 : 1));
}
