import { hash } from "node:crypto";

/** The parts of a self-routing ID, which has the form `g{generation}:{region}:{shard}:{type}_{uuid}`. */
export interface RoutingId {
  readonly generation: number;
  readonly region: string;
  readonly shard: number;
  readonly type: string;
  readonly uuid: string;
}

// Leading zeros are rejected, because two spellings of one ID would be treated as two different keys.
const pattern = /^g(0|[1-9]\d{0,2}):([a-z][a-z0-9-]{0,31}):(0|[1-9]\d{0,4}):([a-z]{3})_([\w-]{1,128})$/;

export function parseId(id: string): RoutingId | undefined {
  const match = pattern.exec(id);
  if (match === null) return undefined;
  const [, generation, region = "", shard, type = "", uuid = ""] = match;
  return { generation: Number(generation), region, shard: Number(shard), type, uuid };
}

export function formatId({ generation, region, shard, type, uuid }: RoutingId): string {
  return `g${generation}:${region}:${shard}:${type}_${uuid}`;
}

/** A shard's name in status and metrics. */
export function shardLabel(tenant: string, id: Pick<RoutingId, "region" | "type" | "shard">): string {
  return `${tenant}:${id.region}:${id.type}:${id.shard}`;
}

/**
 * Derives a version 8 UUID from the caller and the command ID. A retry therefore generates the same key, and
 * reaches the same partition. `ordinal` distinguishes several keys that one command generates.
 */
export function derivedUuid(caller: string, commandId: string, ordinal: number): string {
  const hex = hash("sha256", `${ordinal} ${caller} ${commandId}`);
  const variant = (8 + (Number.parseInt(hex.charAt(16), 16) % 4)).toString(16);
  return `${hex.slice(0, 8)}-${hex.slice(8, 12)}-8${hex.slice(13, 16)}-${variant}${hex.slice(17, 20)}-${hex.slice(20, 32)}`;
}
