import { createMachine } from "xstate";
import { z } from "zod";
import { quote } from "../../engine/base/errors.js";
import { instantInput } from "../../engine/base/schemas.js";
import { defineActor } from "../../engine/model/actor.js";
import { command } from "../../engine/model/command.js";
import { accept, refuse } from "../../engine/model/decision.js";
import { fnv1a } from "../../engine/routing/fnv1a.js";
import { keyUsageEvents } from "../../events/api-keys/key-usage.js";
import { actorKey } from "../shared/fields.js";
import { scratch } from "../shared/groups.js";
import { authLimits } from "../shared/limits.js";

const { Used } = keyUsageEvents;

/** When the API key with this ID was last used. */
export interface KeyUse {
  readonly id: string;
  readonly at: number;
}

export interface KeyUsageState {
  readonly status: "recording";
  readonly uses: readonly KeyUse[];
}

/** The number of buckets determines the keys of stored state, so it must never change. */
const buckets = 256;

/** Returns the key of the `keyUsage` bucket that holds an API key's last use. */
export function usageBucketOf(id: string): string {
  return String(fnv1a(id) % buckets);
}

const lifecycle = createMachine({
  initial: "recording",
  states: { recording: { on: { Used: "recording" } } },
});

/** Keeps the latest use of each key. Reports from many processes may therefore arrive in any order, or twice. */
const record = command({
  input: z.strictObject({
    uses: z.array(z.strictObject({ id: actorKey, at: instantInput })).max(authLimits.usesPerCommand),
  }),
  decide(bucket: KeyUsageState, { uses }, { key, now }) {
    const misplaced = uses.find(({ id }) => usageBucketOf(id) !== key);
    if (misplaced !== undefined) {
      return refuse(
        "invalid_key",
        `key: ${quote(misplaced.id)} belongs under "${usageBucketOf(misplaced.id)}"`,
      );
    }
    // Cap each time at the present. A time from a fast clock would hide all real uses until that time was
    // reached.
    const later = latestOf(uses.map(({ id, at }) => ({ id, at: Math.min(at, now) })));
    for (const { id, at } of bucket.uses) if ((later.get(id)?.at ?? Infinity) <= at) later.delete(id);
    return later.size === 0 ? accept() : accept(Used({ uses: [...later.values()] }));
  },
});

/**
 * Records when each API key was last used. A command in a hashed group can change only one state, so the times
 * are grouped in buckets, and a report on 50,000 keys takes 256 commands. The log is trimmed, but the state is
 * permanent.
 */
export const keyUsage = defineActor({
  events: keyUsageEvents,
  group: scratch,
  per: "key",
  lifecycle,
  initial: { uses: [] },
  evolve: {
    Used(bucket: KeyUsageState, { uses }) {
      const renewed = new Set(uses.map(({ id }) => id));
      return { uses: [...bucket.uses.filter(({ id }) => !renewed.has(id)), ...uses] };
    },
  },
  commands: { record },
});

/** Groups uses of one tenant's keys into `keyUsage.record` commands. */
export function usageBatches(uses: Iterable<KeyUse>): { key: string; data: { uses: KeyUse[] } }[] {
  const batches: { key: string; data: { uses: KeyUse[] } }[] = [];
  const openBatches = new Map<string, KeyUse[]>();
  for (const use of latestOf(uses).values()) {
    const key = usageBucketOf(use.id);
    let batch = openBatches.get(key);
    if (batch === undefined || batch.length === authLimits.usesPerCommand) {
      batch = [];
      openBatches.set(key, batch);
      batches.push({ key, data: { uses: batch } });
    }
    batch.push(use);
  }
  return batches;
}

function latestOf(uses: Iterable<KeyUse>): Map<string, KeyUse> {
  const latest = new Map<string, KeyUse>();
  for (const use of uses) if (use.at > (latest.get(use.id)?.at ?? -1)) latest.set(use.id, use);
  return latest;
}
