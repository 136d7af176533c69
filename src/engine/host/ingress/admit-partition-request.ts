import { z } from "zod";
import { invariant } from "../../base/errors.js";
import { accept } from "../../model/decision.js";
import { shardPlanActorOf } from "../../model/sharding/shard-plan-actor.js";
import type { Command } from "../../model/types.js";
import { hostCaller } from "../../nats/subject-names.js";
import type { PartitionRequest } from "../../protocol/partition-request.js";
import type { Partition } from "../../routing/layout.js";
import { ShardContext } from "../../state/context.js";
import { countKeys } from "../../state/key-counts.js";
import type { HostContext } from "../context.js";
import { type Admission, admit } from "./admit.js";

/** Counts a tenant's keys. It runs as a query, so that the count is a strong read. */
const census: Command = {
  kind: "search",
  input: z.unknown(),
  decide(_state, _input, context) {
    invariant(context instanceof ShardContext, "a census has access to the whole partition");
    const { execution, routed, tenant, now } = context;
    return accept().returning({ counts: countKeys(execution, routed.actor.group, tenant, now) });
  },
};

/** Turns a request from a host into a command for this partition. */
export function admitPartitionRequest(
  context: HostContext,
  partition: Partition,
  request: PartitionRequest,
): Admission {
  if ("caller" in request) {
    const source = { caller: request.caller, lane: "direct", mayBeTooLarge: false, newId: () => "" } as const;
    return admit(context, request.command, source);
  }
  const group = context.registry.groups.get(partition.group);
  invariant(group, "a host serves the group of each partition that it owns");
  const actor = shardPlanActorOf(group);
  const [commandName, command, input] =
    "install" in request ? ["install", actor.commands.install, request.install] : ["census", census, {}];
  invariant(command, "the shard plan actor has an install command");
  const address = { partition, tenant: request.tenant, shard: undefined, key: "" };
  return {
    kind: "admitted",
    command: { id: request.id, caller: hostCaller, actor, commandName, command, input, address, digest: "" },
  };
}
