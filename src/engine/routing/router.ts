import { LatchlogError, quote } from "../base/errors.js";
import { limits } from "../base/limits.js";
import type { Group } from "../model/group.js";
import { defaultPlan, type Generation, type ShardPlan } from "../model/sharding/shard-plan.js";
import type { Actor, Command } from "../model/types.js";
import { synchronous } from "../model/user-code/synchronous.js";
import { fnv1a } from "./fnv1a.js";
import { derivedUuid, formatId, parseId, type RoutingId } from "./ids.js";
import { type Layout, type Partition, partitionsOf } from "./layout.js";
import { pick, type Shard, shardIn, shardMapOf, shardOf } from "./shard-map.js";

/** Where a command's state lives. */
export interface Address {
  readonly partition: Partition;
  readonly tenant: string;
  /** Set in a sharded group. */
  readonly shard: Shard | undefined;
  /** Empty for an actor that has no keys. */
  readonly key: string;
  /**
   * Set if the shard was chosen by hashing, and not read from an ID. Each generation may then choose a different
   * shard.
   */
  readonly placedBy?: ShardKeyInput | undefined;
}

/** The values that are hashed to choose a command's shard. `spread` is used only if the shard key is salted. */
export interface ShardKeyInput {
  readonly shardKey: string;
  readonly spread: string;
  /** Set if the command creates a new ID. The ID is derived from these fields and the chosen shard. */
  readonly mintFor: Pick<Routable, "caller" | "id"> | undefined;
}

/** The fields of a command that routing uses. */
export interface Routable {
  readonly id: string;
  readonly caller: string;
  readonly tenant: string;
  readonly key?: string | undefined;
}

/**
 * Returns this process's cached shard plan. It may be stale, and the plan in a partition's log takes precedence.
 */
export type PlanHints = (tenant: string, group: string) => ShardPlan | undefined;

/**
 * Finds a command's partition. Clients and hosts both use it, and a host checks the route that the client chose.
 */
export class Router {
  readonly defaultPlan: ShardPlan;
  private readonly partitions = new Map<string, Partition[]>();

  constructor(
    readonly layout: Layout,
    private readonly hints: PlanHints = () => undefined,
  ) {
    this.defaultPlan = defaultPlan(layout.regions);
  }

  partitionsOf(group: Group): readonly Partition[] {
    let partitions = this.partitions.get(group.name);
    if (partitions === undefined) {
      partitions = partitionsOf(this.layout, group);
      this.partitions.set(group.name, partitions);
    }
    return partitions;
  }

  /** Returns the partitions that can hold a tenant's state. */
  partitionsOfTenant(group: Group, tenant: string): readonly Partition[] {
    const all = this.partitionsOf(group);
    return group.placement === "tenant" ? [pick(all, fnv1a(tenant))] : all;
  }

  /** Returns a command's address. It calls `input` only if the shard depends on the command's data. */
  route(actor: Actor, command: Command, request: Routable, input: () => unknown): Address {
    const { tenant, key } = request;
    const isSearch = command.kind === "search";
    if (key !== undefined && (actor.per !== "key" || isSearch)) {
      throw new LatchlogError("invalid_key", `key: ${isSearch ? "a search" : actor.name} takes none`);
    }
    if (key !== undefined) return this.addressOf(actor, tenant, key);
    // A search can go to any of the tenant's partitions, because the one that receives it queries the others.
    if (isSearch)
      return {
        partition: pick(this.partitionsOfTenant(actor.group, tenant), fnv1a(request.id)),
        tenant,
        shard: undefined,
        key: "",
      };
    if (actor.per === "key" && command.kind !== "create") {
      throw new LatchlogError("invalid_key", `key: missing; say which ${actor.name} the command is for`);
    }
    if (actor.per === "key" && actor.idType === undefined) {
      return this.addressOf(actor, tenant, mintKey(actor, undefined, request, 0));
    }
    if (actor.group.placement !== "sharded") return this.address(actor.group, tenant, undefined, "");
    const uniqueToCommand = `${request.caller} ${request.id}`;
    const given = synchronous(command.shardBy?.(input()), actor.name, "shardBy") ?? uniqueToCommand;
    const mintFor = actor.per === "key" ? request : undefined;
    const placedBy =
      typeof given === "string"
        ? { shardKey: given, spread: mintFor ? uniqueToCommand : "", mintFor }
        : { shardKey: given[0], spread: given[1], mintFor };
    return this.inGeneration(
      actor,
      { tenant, key: "" },
      placedBy,
      this.planFor(actor, tenant).generations[0],
    );
  }

  /** Returns the address of a given key. */
  addressOf(actor: Actor, tenant: string, key: string): Address {
    if (actor.group.placement !== "sharded") return this.address(actor.group, tenant, undefined, key);
    const plan = this.planFor(actor, tenant);
    if (actor.idType === undefined) {
      return this.inGeneration(
        actor,
        { tenant, key },
        { shardKey: key, spread: "", mintFor: undefined },
        plan.generations[0],
      );
    }
    const parsed = parseId(key);
    const id = parsed ? key : (actor.normaliseId?.(key) ?? key);
    const shard = this.shardNamedBy(actor, parsed ?? parseId(id));
    // An ID from a generation newer than the cached plan cannot be checked here. The partition checks it against
    // its own plan.
    if (shard.generation <= plan.generations[0].generation) assertInPlan(actor, shard, plan);
    return this.address(actor.group, tenant, shard, id);
  }

  /** Returns the address that a given generation chooses for a command without a self-routing ID. */
  inGeneration(
    actor: Actor,
    { tenant, key }: Pick<Address, "tenant" | "key">,
    placedBy: ShardKeyInput,
    generation: Generation,
  ): Address {
    const shard = shardIn(generation, actor.name, placedBy.shardKey, placedBy.spread);
    const { mintFor } = placedBy;
    return this.address(
      actor.group,
      tenant,
      shard,
      mintFor ? mintKey(actor, shard, mintFor, 0) : key,
      placedBy,
    );
  }

  /** Returns the partition that a command would go to if its tenant had never been resharded. */
  partitionByDefaultPlan(actor: Actor, { partition, tenant, placedBy }: Address): Partition {
    if (placedBy === undefined) return partition;
    const shard = shardIn(this.defaultPlan.generations[0], actor.name, placedBy.shardKey, placedBy.spread);
    return this.address(actor.group, tenant, shard, "").partition;
  }

  /** Returns the tenant's cached shard plan, which may be stale, or else the default plan. */
  planFor({ group }: Actor, tenant: string): ShardPlan {
    return this.hints(tenant, group.name) ?? this.defaultPlan;
  }

  private address(
    group: Group,
    tenant: string,
    shard: Shard | undefined,
    key: string,
    placedBy?: ShardKeyInput,
  ): Address {
    const partitions = this.partitionsOf(group);
    if (partitions.length === 1) return { partition: pick(partitions, 0), tenant, shard, key, placedBy };
    if (shard === undefined) {
      const hashed = group.placement === "hashed" ? `${tenant}:${key}` : tenant;
      return { partition: pick(partitions, fnv1a(hashed)), tenant, shard, key, placedBy };
    }
    const { regions, partitionsPerRegion } = this.layout;
    const first = regions.indexOf(shard.region) * partitionsPerRegion;
    const partition = pick(partitions, first + ((fnv1a(tenant) + shard.index) % partitionsPerRegion));
    return { partition, tenant, shard, key, placedBy };
  }

  /**
   * Returns the shard that an ID names. The caller supplies the ID and could have forged it, so each part is
   * checked.
   */
  private shardNamedBy(actor: Actor, id: RoutingId | undefined): Shard {
    // The message omits the key. A key that does not parse may be a whole token, including its secret.
    if (id === undefined) throw invalidId(`expected g{generation}:{region}:{shard}:${actor.idType}_{uuid}`);
    if (id.type !== actor.idType)
      throw invalidId(`its type is ${id.type}, and ${actor.name}'s is ${actor.idType}`);
    if (!this.layout.regions.includes(id.region)) throw invalidId(`there is no region ${quote(id.region)}`);
    if (id.shard >= limits.shards) throw invalidId(`there is no shard ${id.shard}`);
    return shardOf(id.generation, id.shard, id.region);
  }
}

/** Throws unless the plan has the shard that an ID names. */
export function assertInPlan(actor: Actor, { generation, index, region }: Shard, plan: ShardPlan): void {
  const known = plan.generations.find((each) => each.generation === generation);
  if (known === undefined) throw invalidId(`there is no generation ${generation}`);
  const { shards } = shardMapOf(known, actor.name);
  const shard = shards[index];
  if (shard === undefined) throw invalidId(`there is no shard ${index}; there are ${shards.length}`);
  if (shard.region !== region)
    throw invalidId(`shard ${index} is in ${shard.region}, not in ${quote(region)}`);
}

/** Generates a command's new key: a self-routing ID if the actor has an `idType`, and otherwise a UUID. */
export function mintKey(
  { idType }: Actor,
  shard: Shard | undefined,
  { caller, id }: Pick<Routable, "caller" | "id">,
  ordinal: number,
): string {
  const uuid = derivedUuid(caller, id, ordinal);
  if (idType === undefined || shard === undefined) return uuid;
  return formatId({
    generation: shard.generation,
    region: shard.region,
    shard: shard.index,
    type: idType,
    uuid,
  });
}

function invalidId(problem: string): LatchlogError {
  return new LatchlogError("invalid_key", `key: not a valid ID: ${problem}`);
}
