import { invariant, LatchlogError } from "../../base/errors.js";
import { isRecord } from "../../base/json.js";
import { limits } from "../../base/limits.js";
import { mergePages, type SearchPage } from "../../model/search.js";
import type { Generation, ShardPlan } from "../../model/sharding/shard-plan.js";
import { type Failure, failure, type Reply } from "../../protocol/messages.js";
import type { Partition } from "../../routing/layout.js";
import { assertInPlan, type ShardKeyInput } from "../../routing/router.js";
import type { ExecutionContext, RoutedCommand } from "../../state/context.js";
import { committedPlanOf, shardHasKey } from "../../state/shard-lookup.js";
import type { HostContext } from "../context.js";
import { reject, rejectInternal } from "../ingress/admit.js";
import type { PendingCommand } from "../ingress/pending-command.js";
import { deduplicatedUntil } from "./dedup-table.js";

export type LookupResult =
  /** Another partition has answered the command. */
  | { readonly kind: "answered"; readonly reply: Reply<object> }
  /** No earlier generation has the key, so it is new in this generation. */
  | { readonly kind: "newKey"; readonly generation: number }
  /** This partition has committed a later shard plan, and the command must be resolved again. */
  | { readonly kind: "planInstalled" };

/** Requests to other partitions that must finish before a command can be answered here. */
export type RemoteLookup = () => Promise<LookupResult>;

export type Resolution =
  /** The command is decided in this partition, at the address that it now has. */
  | { readonly kind: "ready"; readonly routed: RoutedCommand }
  | { readonly kind: "rejected"; readonly failure: Failure }
  | { readonly kind: "remote"; readonly lookUp: RemoteLookup };

/** The error code with which an earlier generation says that it does not have a key. Only hosts see it. */
const notHere = "not_here";
/** Extra time for a resharding to reach every partition. */
const planSpreadMs = 60_000;

/**
 * Finds the shard that decides a command, using the shard plan that this partition has committed in its own log.
 *
 * A self-routing ID names its shard for ever. Any other key stays in the shard where it was first written, and a
 * new key goes to the current generation. So a partition forwards a command that the current generation assigns
 * elsewhere, and it asks the earlier generations before it treats a key as new. It sends the plan to each partition
 * that it asks. That closes the earlier shard to new keys, which makes the answer "not here" final.
 */
export class ShardResolver {
  constructor(
    private readonly context: HostContext,
    private readonly execution: ExecutionContext,
    private readonly partition: Partition,
  ) {}

  resolve(pending: PendingCommand, routed: RoutedCommand, now: number): Resolution {
    const { context } = this;
    const { actor, command, address } = routed;
    if (command.kind === "search" && !pending.partOnly)
      return { kind: "remote", lookUp: () => this.searchAll(routed) };
    if (command.kind === "search" || address.shard === undefined || pending.lane === "timer")
      return { kind: "ready", routed };
    const committed = committedPlanOf(this.execution, actor.group, address.tenant);
    const plan = committed?.plan ?? context.router.defaultPlan;
    if (address.placedBy === undefined) {
      try {
        assertInPlan(actor, address.shard, plan);
        return { kind: "ready", routed };
      } catch (error) {
        return { kind: "rejected", failure: reject(context, routed.id, error) };
      }
    }
    // A group that no host was serving at the last resharding has missed the new plan. With the old plan it would
    // put keys in a generation that may be retired, and those keys would be lost when the new plan arrived.
    if (address.shard.generation > plan.generations[0].generation) {
      const lookUp: RemoteLookup = async () => {
        await context.partitionRpc.install(
          this.partition,
          address.tenant,
          context.router.planFor(actor, address.tenant),
        );
        return { kind: "planInstalled" };
      };
      return { kind: "remote", lookUp };
    }
    try {
      if (pending.lookIn !== undefined)
        return this.inEarlierGeneration(routed, address.placedBy, plan, pending.lookIn, now);
      return this.inCurrentGeneration(pending, routed, address.placedBy, plan, committed?.since ?? 0, now);
    } catch (error) {
      return { kind: "rejected", failure: rejectInternal(context, routed.id, error, routed) };
    }
  }

  /** `reshardedAt` is when the plan's current generation took effect in this partition. */
  private inCurrentGeneration(
    pending: PendingCommand,
    sent: RoutedCommand,
    placedBy: ShardKeyInput,
    plan: ShardPlan,
    reshardedAt: number,
    now: number,
  ): Resolution {
    const [current, ...past] = plan.generations;
    const routed = this.readdress(sent, placedBy, current);
    const { partition } = routed.address;
    if (partition.name !== this.partition.name) {
      return {
        kind: "remote",
        lookUp: async () => ({ kind: "answered", reply: await this.forward(routed, plan, partition) }),
      };
    }
    if (past.length === 0 || pending.newKeyIn === current.generation) return { kind: "ready", routed };
    // A command that creates an ID has no key in any shard yet. But it may be a retry of a command that an earlier
    // generation decided, for as long as that generation may still remember the command's ID.
    const mayBeRetry = now < deduplicatedUntil({ remember: routed.remember }, reshardedAt) + planSpreadMs;
    const earlier = past.filter(({ retired }, age) =>
      placedBy.mintFor ? mayBeRetry && age < limits.liveGenerations : !retired,
    );
    if (earlier.length === 0 || shardHasKey(this.execution, routed, now)) return { kind: "ready", routed };
    const lookUp: RemoteLookup = async () => {
      for (const generation of earlier) {
        const { address } = this.readdress(routed, placedBy, generation);
        const reply = await this.forward(routed, plan, address.partition, generation.generation);
        if (reply.ok || reply.error.code !== notHere) return { kind: "answered", reply };
      }
      return { kind: "newKey", generation: current.generation };
    };
    return { kind: "remote", lookUp };
  }

  /** Handles another partition's request to decide the command only if generation `lookIn` has its key. */
  private inEarlierGeneration(
    sent: RoutedCommand,
    placedBy: ShardKeyInput,
    plan: ShardPlan,
    lookIn: number,
    now: number,
  ): Resolution {
    const generation = plan.generations.slice(1).find((each) => each.generation === lookIn);
    const routed = generation && this.readdress(sent, placedBy, generation);
    const absent = {
      kind: "rejected",
      failure: failure(sent.id, notHere, "this generation does not hold the key"),
    } as const;
    if (generation?.retired) return absent;
    if (routed?.address.partition.name !== this.partition.name) {
      throw new LatchlogError("internal", `generation ${lookIn} has no closed shard for this command here`);
    }
    if (!shardHasKey(this.execution, routed, now)) return absent;
    this.context.metrics.foundInEarlierGeneration(routed);
    return { kind: "ready", routed };
  }

  /** The command with the address that `generation` gives it. */
  private readdress(routed: RoutedCommand, placedBy: ShardKeyInput, generation: Generation): RoutedCommand {
    if (routed.address.shard?.generation === generation.generation) return routed;
    return {
      ...routed,
      address: this.context.router.inGeneration(routed.actor, routed.address, placedBy, generation),
    };
  }

  private async forward(
    routed: RoutedCommand,
    plan: ShardPlan,
    partition: Partition,
    lookIn?: number,
  ): Promise<Reply<object>> {
    const { partitionRpc } = this.context;
    await partitionRpc.install(partition, routed.address.tenant, plan);
    return partitionRpc.ask(partition, routed.id, {
      caller: routed.caller,
      command: requestOf(routed),
      lookIn,
    });
  }

  /** Runs a search in every partition that may hold the tenant's keys, and merges the pages. */
  private async searchAll(routed: RoutedCommand): Promise<LookupResult> {
    const { router, partitionRpc } = this.context;
    const request = { caller: routed.caller, command: requestOf(routed), partOnly: true };
    const partitions = router.partitionsOfTenant(routed.actor.group, routed.address.tenant);
    const replies = await Promise.all(
      partitions.map((partition) => partitionRpc.ask<SearchPage>(partition, routed.id, request)),
    );
    const failed = replies.find((reply) => !reply.ok);
    if (failed) return { kind: "answered", reply: failed };
    const pages = replies.filter((reply) => reply.ok);
    const [first] = pages;
    invariant(first && isRecord(routed.input), "a search has a partition and an input with a limit");
    const result = mergePages(
      pages.map((page) => page.result),
      Number(routed.input.limit),
    );
    return { kind: "answered", reply: { ...first, result } };
  }
}

/** The request as the caller sent it, plus its ID. Its digest is therefore the same in whichever partition decides it. */
function requestOf({ id, request }: RoutedCommand): unknown {
  return isRecord(request) ? { ...request, id } : request;
}
