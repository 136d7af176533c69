import type { Actor } from "../model/actor.js";
import type { Command } from "../model/command.js";
import { LatchlogError, quote } from "../model/errors.js";
import type { Group } from "../model/group.js";
import { fnv1a } from "./fnv1a.js";
import { derivedUuid, formatId, parseId } from "./ids.js";
import { defaultLayout, type Layout, type Partition, partitionsOf } from "./layout.js";
import { at, type Shard, ShardMap } from "./shard-map.js";

/** Where a command's state lives. */
export interface Address {
  readonly partition: Partition;
  readonly tenant: string;
  /** Set in a sharded group. */
  readonly shard: Shard | undefined;
  /** Empty for an actor that has no keys. */
  readonly key: string;
}

/** What routing needs to know of a command. */
export interface Routable {
  readonly id: string;
  readonly caller: string;
  readonly tenant: string;
  readonly key?: string | undefined;
}

const defaultShards = 20;
const defaultShares = { apac: 20, enam: 40, weur: 40 };

/** Finds a command's partition. Clients and hosts run the same code, and a host checks the client's. */
export class Router {
  readonly shardMap: ShardMap;
  private readonly partitions = new Map<string, Partition[]>();

  constructor(readonly layout: Layout) {
    const isDefault = layout.regions.toSorted().join() === defaultLayout.regions.join();
    const evenShares = Object.fromEntries(layout.regions.map((region) => [region, 1]));
    this.shardMap = new ShardMap(1, defaultShards, isDefault ? defaultShares : evenShares);
  }

  partitionsOf(group: Group): readonly Partition[] {
    let partitions = this.partitions.get(group.name);
    if (partitions === undefined) {
      partitions = partitionsOf(this.layout, group);
      this.partitions.set(group.name, partitions);
    }
    return partitions;
  }

  /** The partitions that can hold something of a tenant's. */
  partitionsOfTenant(group: Group, tenant: string): readonly Partition[] {
    const all = this.partitionsOf(group);
    return group.placement === "tenant" ? [at(all, fnv1a(tenant))] : all;
  }

  /** `input` is called only where the shard follows from the command's data. */
  route(actor: Actor, command: Command, request: Routable, input: () => unknown): Address {
    const { tenant, key } = request;
    if (actor.per === "key" && key !== undefined) return this.addressOf(actor, tenant, key);
    if (key !== undefined) throw new LatchlogError("invalid_key", `key: ${actor.name} takes none`);
    if (actor.per === "key" && command.kind !== "create") {
      throw new LatchlogError("invalid_key", `key: missing; say which ${actor.name} the command is for`);
    }
    const placedByInput = actor.group.placement === "sharded" && (actor.per === "shard" || actor.idType);
    const shard = placedByInput ? this.shardMap.shardFor(command.shardBy?.(input()) ?? "") : undefined;
    if (actor.per !== "key") return this.address(actor.group, tenant, shard, "");
    return this.addressOf(actor, tenant, mintKey(actor, shard, request, 0));
  }

  addressOf(actor: Actor, tenant: string, key: string): Address {
    if (actor.group.placement !== "sharded") return this.address(actor.group, tenant, undefined, key);
    const shard = actor.idType === undefined ? this.shardMap.shardFor(key) : this.shardNamedBy(actor, key);
    return this.address(actor.group, tenant, shard, key);
  }

  private address(group: Group, tenant: string, shard: Shard | undefined, key: string): Address {
    const partitions = this.partitionsOf(group);
    if (shard === undefined) {
      const hashed = group.placement === "hashed" ? `${tenant}:${key}` : tenant;
      return { partition: at(partitions, fnv1a(hashed)), tenant, shard, key };
    }
    const { regions, partitionsPerRegion } = this.layout;
    const first = regions.indexOf(shard.region) * partitionsPerRegion;
    const partition = at(partitions, first + ((fnv1a(tenant) + shard.index) % partitionsPerRegion));
    return { partition, tenant, shard, key };
  }

  /** An ID names its own shard, so every part of it is checked: a forged one must not find a home. */
  private shardNamedBy(actor: Actor, key: string): Shard {
    const id = parseId(key);
    // The key is not shown. One that does not parse may be a whole token, secret included.
    if (id === undefined) throw forged(`expected g{generation}:{region}:{shard}:${actor.idType}_{uuid}`);
    if (id.type !== actor.idType)
      throw forged(`its type is ${id.type}, and ${actor.name}'s is ${actor.idType}`);
    const { generation, shards } = this.shardMap;
    if (id.generation !== generation) throw forged(`there is no generation ${id.generation}`);
    const shard = shards[id.shard];
    if (shard === undefined) throw forged(`there is no shard ${id.shard}; there are ${shards.length}`);
    if (shard.region !== id.region) {
      throw forged(`shard ${id.shard} is in ${shard.region}, not in ${quote(id.region)}`);
    }
    return shard;
  }
}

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

function forged(problem: string): LatchlogError {
  return new LatchlogError("invalid_key", `key: not a valid ID: ${problem}`);
}
