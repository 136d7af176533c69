import { z } from "zod";
import { hostCaller } from "../../nats/subject-names.js";
import type { Actor } from "../../model/actor.js";
import type { Command } from "../../model/command.js";
import { accept } from "../../model/decision.js";
import { planSchema } from "../../model/sharding/shard-plan.js";
import { planKeeperOf } from "../../model/sharding/shard-plan-actor.js";
import type { Partition } from "../../routing/layout.js";
import { takeCensus } from "../../state/key-counts.js";
import { type Order, ShardContext } from "../../state/context.js";
import { admit, turnAway } from "./admit.js";
import type { Job } from "./pending-command.js";
import type { Surroundings } from "../context.js";

/** What hosts send to each other's partitions, on a subject that callers may not use. */
const noteSchema = z.union([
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

export type Note = z.infer<typeof noteSchema>;

const census: Command = {
  kind: "search",
  input: z.unknown(),
  decide(_state, _input, context) {
    if (!(context instanceof ShardContext)) throw new TypeError("a census needs the whole partition");
    const { world, order, tenant, now } = context;
    return accept().returning({ counts: takeCensus(world, order.actor.group, tenant, now) });
  },
};

export function admitNote(
  host: Surroundings,
  partition: Partition,
  raw: unknown,
): Pick<Job, "admitted" | "lookIn" | "partOnly"> {
  const note = noteSchema.safeParse(raw).data;
  const group = host.registry.groups.get(partition.group);
  if (note === undefined || group === undefined)
    return { admitted: turnAway(host, null, new TypeError("not a host's note")) };
  if ("caller" in note) {
    const { caller, command, lookIn, partOnly } = note;
    return {
      admitted: admit(host, command, 0, { caller, lane: "direct", measure: false, idAt: () => "" }),
      lookIn,
      partOnly,
    };
  }
  const keeper = planKeeperOf(group);
  const order = (
    commandName: string,
    command: Actor["commands"][string] | undefined,
    input: unknown,
  ): Order | undefined =>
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
