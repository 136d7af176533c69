import { LatchlogError } from "../../base/errors.js";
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

/** Another partition's answer to a command, or word that no generation before this one holds its key. */
export type LookupResult = { readonly reply: Reply<object> } | { readonly clearIn: number | undefined };

/** Something to ask of other partitions before a command can be answered here. */
export type RemoteLookup = () => Promise<LookupResult>;

const notHere = "not_here";

/**
 * Finds where a command is to be decided, by the plan that this partition has itself committed.
 *
 * An ID names its shard for good. Any other key lives in the shard where it was first written, and a new
 * one goes to the current generation. So a partition passes on what the current generation puts elsewhere,
 * and offers a new key to the earlier generations first. It gives each partition the plan before asking it,
 * and with that a shard closes to new keys: its "not here" is final, and what is used once stays used once.
 */
export class ShardResolver {
  constructor(
    private readonly context: HostContext,
    private readonly execution: ExecutionContext,
    private readonly partition: Partition,
  ) {}

  /** The order with its final address, or why there is none yet. */
  of(pending: PendingCommand, routed: RoutedCommand, now: number): RoutedCommand | Failure | RemoteLookup {
    const { actor, command, address } = routed;
    if (command.kind === "search") return pending.partOnly ? routed : () => this.searchAll(routed);
    if (address.shard === undefined || pending.lane === "timer") return routed;
    const kept = committedPlanOf(this.execution, actor.group, address.tenant);
    const plan = kept?.plan ?? this.context.router.defaultPlan;
    if (address.placedBy === undefined) {
      try {
        assertInPlan(actor, address.shard, plan);
        return routed;
      } catch (error) {
        return reject(this.context, routed.id, error);
      }
    }
    // A group that no host served at the tenant's last change was not given the plan. By an earlier one
    // it would put keys in a generation that may be retired, and lose them when the plan did come.
    if (address.shard.generation > plan.generations[0].generation) {
      const { partitionRpc: peers, router } = this.context;
      return async () => {
        await peers.install(this.partition, address.tenant, router.planFor(actor, address.tenant));
        return { clearIn: undefined };
      };
    }
    try {
      if (pending.lookIn !== undefined)
        return this.ifHeld(routed, address.placedBy, plan, pending.lookIn, now);
      return this.inCurrent(pending, routed, address.placedBy, plan, kept?.since ?? 0, now);
    } catch (error) {
      return rejectInternal(this.context, routed.id, error, routed);
    }
  }

  private inCurrent(
    pending: PendingCommand,
    asked: RoutedCommand,
    placedBy: ShardKeyInput,
    plan: ShardPlan,
    since: number,
    now: number,
  ): RoutedCommand | RemoteLookup {
    const [current] = plan.generations;
    const routed = this.moved(asked, placedBy, current);
    const { partition } = routed.address;
    if (partition.name !== this.partition.name)
      return async () => ({ reply: await this.pass(routed, plan, partition) });
    if (plan.generations.length === 1 || pending.clearIn === current.generation) return routed;
    // A new ID is in no shard yet, but the command itself may be a repeat of one from before the change.
    const mayBeRepeat = now < deduplicatedUntil({ remember: routed.remember }, since) + 60_000;
    const earlier = plan.generations
      .slice(1)
      .filter(({ retired }, age) =>
        placedBy.mintFor ? mayBeRepeat && age < limits.liveGenerations : !retired,
      );
    if (earlier.length === 0 || shardHasKey(this.execution, routed, now)) return routed;
    return async () => {
      for (const generation of earlier) {
        const { address } = this.moved(routed, placedBy, generation);
        const reply = await this.pass(routed, plan, address.partition, generation.generation);
        if (reply.ok || reply.error.code !== notHere) return { reply };
      }
      return { clearIn: current.generation };
    };
  }

  private ifHeld(
    asked: RoutedCommand,
    placedBy: ShardKeyInput,
    plan: ShardPlan,
    lookIn: number,
    now: number,
  ): RoutedCommand | Failure {
    const generation = plan.generations.slice(1).find((each) => each.generation === lookIn);
    const routed = generation && this.moved(asked, placedBy, generation);
    const absent = failure(asked.id, notHere, "this generation does not hold the key");
    if (generation?.retired) return absent;
    if (routed?.address.partition.name !== this.partition.name) {
      throw new LatchlogError("internal", `generation ${lookIn} has no closed shard for this command here`);
    }
    if (!shardHasKey(this.execution, routed, now)) return absent;
    this.context.metrics.foundInEarlierGeneration(routed);
    return routed;
  }

  private moved(routed: RoutedCommand, placedBy: ShardKeyInput, generation: Generation): RoutedCommand {
    if (routed.address.shard?.generation === generation.generation) return routed;
    return {
      ...routed,
      address: this.context.router.inGeneration(routed.actor, routed.address, placedBy, generation),
    };
  }

  private async pass(
    routed: RoutedCommand,
    plan: ShardPlan,
    partition: Partition,
    lookIn?: number,
  ): Promise<Reply<object>> {
    await this.context.partitionRpc.install(partition, routed.address.tenant, plan);
    return this.context.partitionRpc.ask(partition, routed.id, {
      caller: routed.caller,
      command: requestOf(routed),
      lookIn,
    });
  }

  private async searchAll(routed: RoutedCommand): Promise<LookupResult> {
    const { router, partitionRpc: peers } = this.context;
    const note = { caller: routed.caller, command: requestOf(routed), partOnly: true };
    const partitions = router.partitionsOfTenant(routed.actor.group, routed.address.tenant);
    const replies = await Promise.all(
      partitions.map((partition) => peers.ask<SearchPage>(partition, routed.id, note)),
    );
    const limit = isRecord(routed.input) ? Number(routed.input.limit) : 0;
    const pages = replies.filter((reply) => reply.ok);
    const [first] = pages;
    const refusal = replies.find((reply) => !reply.ok);
    if (refusal || !first)
      return { reply: refusal ?? failure(routed.id, "internal", "no partition was asked") };
    return {
      reply: {
        ...first,
        result: mergePages(
          pages.map(({ result }) => result),
          limit,
        ),
      },
    };
  }
}

/** The request as it came, so that its digest is the same wherever it is decided. */
function requestOf({ id, request }: RoutedCommand): unknown {
  return isRecord(request) ? { ...request, id } : request;
}
