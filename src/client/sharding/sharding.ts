import type { Move } from "../../actors/sharding/changes.js";
import { ignore } from "../../engine/base/errors.js";
import { RefusedError } from "../../engine/client/errors.js";
import type { KeyCounts } from "../../engine/model/sharding/shard-plan.js";
import type { Latch } from "../latch.js";

export interface ShardingChange {
  readonly command: "put" | "migrate" | "retire";
  readonly data: unknown;
  readonly tenant?: string | undefined;
  readonly dryRun?: boolean | undefined;
  readonly correlationId?: string | undefined;
}

export interface ShardingOutcome {
  readonly dryRun: boolean;
  /** The current generation after the change. */
  readonly generation: number;
  /** Whether the change created that generation. */
  readonly newGeneration: boolean;
  readonly moves: readonly Move[];
  /** The number of live keys in each generation. It is set only for a dry run. */
  readonly liveKeys?: readonly KeyCounts[];
}

/**
 * Applies or previews a sharding change. After applying one, it waits until every partition has the new plan,
 * so that the next new ID uses it.
 */
export function changeSharding(latch: Pick<Latch, "send">, change: ShardingChange): Promise<ShardingOutcome>;
export async function changeSharding(
  latch: Pick<Latch, "send">,
  { command, data, tenant, dryRun = false, correlationId }: ShardingChange,
): Promise<object> {
  const request = { actor: "sharding", tenant, correlationId };
  const operation = dryRun ? { command: "preview", data: { command, data } } : { command, data };
  const reply = await latch.send({ ...request, ...operation }, { lane: "direct" });
  if (!reply.ok) throw new RefusedError(reply);
  // Ignore a failed wait. The change is already committed, and the hosts retry until every partition has it.
  if (!dryRun) await latch.send({ ...request, command: "settle" }, { lane: "direct" }).catch(ignore);
  return { dryRun, ...reply.result };
}
