import { z } from "zod";
import type { Actor } from "../../model/actor.js";
import type { Command } from "../../model/command.js";
import { accept } from "../../model/decision.js";
import { planSchema } from "../../model/sharding/shard-plan.js";
import { shardPlanActorOf } from "../../model/sharding/shard-plan-actor.js";
import { hostCaller } from "../../nats/subject-names.js";
import type { Partition } from "../../routing/layout.js";
import { type RoutedCommand, ShardContext } from "../../state/context.js";
import { countKeys } from "../../state/key-counts.js";
import type { HostContext } from "../context.js";
import { admit, reject } from "./admit.js";
import type { PendingCommand } from "./pending-command.js";

/** What hosts send to each other's partitions, on a subject that callers may not use. */
const partitionRequestSchema = z.union([
  // A command that is passed on, or that a host sends in a name of its own.
  z.object({
    caller: z.string(),
    command: z.unknown(),
    /** Decide it only if this earlier generation holds its key. */
    lookIn: z.int().optional(),
    /** Answer a search from this partition alone. */
    partOnly: z.boolean().optional(),
  }),
  // Commit this plan.
  z.object({ id: z.string(), tenant: z.string(), install: planSchema }),
  // Count the tenant's live keys.
  z.object({ id: z.string(), tenant: z.string(), census: z.literal(true) }),
]);

export type PartitionRequest = z.infer<typeof partitionRequestSchema>;

const census: Command = {
  kind: "search",
  input: z.unknown(),
  decide(_state, _input, context) {
    if (!(context instanceof ShardContext)) throw new TypeError("a census needs the whole partition");
    const { execution: world, routed: order, tenant, now } = context;
    return accept().returning({ counts: countKeys(world, order.actor.group, tenant, now) });
  },
};

export function admitPartitionRequest(
  context: HostContext,
  partition: Partition,
  raw: unknown,
): Pick<PendingCommand, "admitted" | "lookIn" | "partOnly"> {
  const note = partitionRequestSchema.safeParse(raw).data;
  const group = context.registry.groups.get(partition.group);
  if (note === undefined || group === undefined)
    return { admitted: reject(context, null, new TypeError("not a host's note")) };
  if ("caller" in note) {
    const { caller, command, lookIn, partOnly } = note;
    return {
      admitted: admit(context, command, 0, { caller, lane: "direct", measure: false, idAt: () => "" }),
      lookIn,
      partOnly,
    };
  }
  const keeper = shardPlanActorOf(group);
  const order = (
    commandName: string,
    command: Actor["commands"][string] | undefined,
    input: unknown,
  ): RoutedCommand | undefined =>
    command && {
      id: note.id,
      caller: hostCaller,
      actor: keeper,
      commandName,
      command,
      input,
      address: { partition, tenant: note.tenant, shard: undefined, key: "" },
      digest: "",
    };
  return {
    admitted:
      "install" in note
        ? order("install", keeper.commands.install, note.install)
        : order("census", census, {}),
    partOnly: true,
  };
}
