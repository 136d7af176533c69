import { LatchlogError } from "../../base/errors.js";
import { isRecord } from "../../base/json.js";
import { limits } from "../../base/limits.js";
import type { Generation, Plan } from "../../model/sharding/shard-plan.js";
import { mergePages, type SearchPage } from "../../model/search.js";
import type { Partition } from "../../routing/layout.js";
import { assertInPlan, type Placing } from "../../routing/router.js";
import type { Order, World } from "../../state/context.js";
import { holds, keptPlan } from "../../state/shard-lookup.js";
import { type Failure, failure, type Reply } from "../../protocol/messages.js";
import { fault, turnAway } from "../ingress/admit.js";
import type { Job } from "../ingress/pending-command.js";
import { rememberedUntil } from "./dedup-table.js";
import type { Surroundings } from "../context.js";

/** Another partition's answer to a command, or word that no generation before this one holds its key. */
export type Finding = { readonly reply: Reply<object> } | { readonly clearIn: number | undefined };

/** Something to ask of other partitions before a command can be answered here. */
export type Errand = () => Promise<Finding>;

const notHere = "not_here";

/**
 * Finds where a command is to be decided, by the plan that this partition has itself committed.
 *
 * An ID names its shard for good. Any other key lives in the shard where it was first written, and a new
 * one goes to the current generation. So a partition passes on what the current generation puts elsewhere,
 * and offers a new key to the earlier generations first. It gives each partition the plan before asking it,
 * and with that a shard closes to new keys: its "not here" is final, and what is used once stays used once.
 */
export class Whereabouts {
  constructor(
    private readonly host: Surroundings,
    private readonly world: World,
    private readonly partition: Partition,
  ) {}

  /** The order with its final address, or why there is none yet. */
  of(job: Job, order: Order, now: number): Order | Failure | Errand {
    const { actor, command, address } = order;
    if (command.kind === "search") return job.partOnly ? order : () => this.searchAll(order);
    if (address.shard === undefined || job.lane === "timer") return order;
    const kept = keptPlan(this.world, actor.group, address.tenant);
    const plan = kept?.plan ?? this.host.router.defaultPlan;
    if (address.placedBy === undefined) {
      try {
        assertInPlan(actor, address.shard, plan);
        return order;
      } catch (error) {
        return turnAway(this.host, order.id, error);
      }
    }
    // A group that no host served at the tenant's last change was not given the plan. By an earlier one
    // it would put keys in a generation that may be retired, and lose them when the plan did come.
    if (address.shard.generation > plan.generations[0].generation) {
      const { peers, router } = this.host;
      return async () => {
        await peers.install(this.partition, address.tenant, router.planFor(actor, address.tenant));
        return { clearIn: undefined };
      };
    }
    try {
      if (job.lookIn !== undefined) return this.ifHeld(order, address.placedBy, plan, job.lookIn, now);
      return this.inCurrent(job, order, address.placedBy, plan, kept?.since ?? 0, now);
    } catch (error) {
      return fault(this.host, order.id, error, order);
    }
  }

  private inCurrent(
    job: Job,
    asked: Order,
    placedBy: Placing,
    plan: Plan,
    since: number,
    now: number,
  ): Order | Errand {
    const [current] = plan.generations;
    const order = this.moved(asked, placedBy, current);
    const { partition } = order.address;
    if (partition.name !== this.partition.name)
      return async () => ({ reply: await this.pass(order, plan, partition) });
    if (plan.generations.length === 1 || job.clearIn === current.generation) return order;
    // A new ID is in no shard yet, but the command itself may be a repeat of one from before the change.
    const mayBeRepeat = now < rememberedUntil({ remember: order.remember }, since) + 60_000;
    const earlier = plan.generations
      .slice(1)
      .filter(({ retired }, age) =>
        placedBy.mintFor ? mayBeRepeat && age < limits.liveGenerations : !retired,
      );
    if (earlier.length === 0 || holds(this.world, order, now)) return order;
    return async () => {
      for (const generation of earlier) {
        const { address } = this.moved(order, placedBy, generation);
        const reply = await this.pass(order, plan, address.partition, generation.generation);
        if (reply.ok || reply.error.code !== notHere) return { reply };
      }
      return { clearIn: current.generation };
    };
  }

  private ifHeld(asked: Order, placedBy: Placing, plan: Plan, lookIn: number, now: number): Order | Failure {
    const generation = plan.generations.slice(1).find((each) => each.generation === lookIn);
    const order = generation && this.moved(asked, placedBy, generation);
    const absent = failure(asked.id, notHere, "this generation does not hold the key");
    if (generation?.retired) return absent;
    if (order?.address.partition.name !== this.partition.name) {
      throw new LatchlogError("internal", `generation ${lookIn} has no closed shard for this command here`);
    }
    if (!holds(this.world, order, now)) return absent;
    this.host.meter.fellBack(order);
    return order;
  }

  private moved(order: Order, placedBy: Placing, generation: Generation): Order {
    if (order.address.shard?.generation === generation.generation) return order;
    return {
      ...order,
      address: this.host.router.inGeneration(order.actor, order.address, placedBy, generation),
    };
  }

  private async pass(
    order: Order,
    plan: Plan,
    partition: Partition,
    lookIn?: number,
  ): Promise<Reply<object>> {
    await this.host.peers.install(partition, order.address.tenant, plan);
    return this.host.peers.ask(partition, order.id, {
      caller: order.caller,
      command: requestOf(order),
      lookIn,
    });
  }

  private async searchAll(order: Order): Promise<Finding> {
    const { router, peers } = this.host;
    const note = { caller: order.caller, command: requestOf(order), partOnly: true };
    const partitions = router.partitionsOfTenant(order.actor.group, order.address.tenant);
    const replies = await Promise.all(
      partitions.map((partition) => peers.ask<SearchPage>(partition, order.id, note)),
    );
    const limit = isRecord(order.input) ? Number(order.input.limit) : 0;
    const pages = replies.filter((reply) => reply.ok);
    const [first] = pages;
    const refusal = replies.find((reply) => !reply.ok);
    if (refusal || !first)
      return { reply: refusal ?? failure(order.id, "internal", "no partition was asked") };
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
function requestOf({ id, request }: Order): unknown {
  return isRecord(request) ? { ...request, id } : request;
}
