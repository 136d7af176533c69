import { z } from "zod";
import { limits } from "../base/limits.js";
import { slug } from "../base/schemas.js";
import type { Group } from "../model/group.js";

export const layoutSchema = z
  .strictObject({
    number: z.int().positive(),
    regions: z.array(slug).min(1).max(limits.regions),
    homeRegion: slug,
    partitionsPerRegion: z.int().min(1).max(limits.partitionsPerRegion),
    compact: z.literal(true).optional(),
  })
  .refine(({ regions }) => new Set(regions).size === regions.length, "a region is listed twice")
  .refine(
    ({ regions, homeRegion }) => regions.includes(homeRegion),
    "the home region is not among the regions",
  );

/**
 * How a deployment's groups are divided into partitions. It is fixed when the deployment first starts.
 *
 * In a regional layout, every group has `partitionsPerRegion` partitions for each region. In the compact layout, every
 * group has one partition, in the home region. Regions are then only names in IDs and shard maps.
 */
export type Layout = Readonly<z.infer<typeof layoutSchema>>;

/** The regional layout that the first release created by default. */
export const defaultLayout: Layout = {
  number: 1,
  regions: ["apac", "enam", "weur"],
  homeRegion: "enam",
  partitionsPerRegion: 1,
};

/**
 * One ordered part of a group's log. It has its own NATS subject, and one owner that writes one commit at a time.
 */
export interface Partition {
  readonly group: string;
  readonly region: string;
  readonly index: number;
  /** `layout.group.region.index`. The partition's NATS subjects end with this name. */
  readonly name: string;
  /**
   * The partition names whose commands this partition receives, as a NATS pattern. In the compact layout it matches
   * every name in the group, so a caller that routes by regions still reaches the right partition.
   */
  readonly receivesFor: string;
  /** The names of the streams that hold the partition's messages, without the namespace. Partitions share streams. */
  readonly streams: Readonly<Record<"log" | "queue" | "snap" | "base", string>>;
}

/**
 * In the compact layout, every group's snapshots are in these two streams. Queues cannot share a stream: NATS limits
 * the bytes of a stream but not of a subject, so one full queue would block the others.
 */
export const sharedStreams = { snap: "snap", base: "base" } as const;

export function partitionsOf(layout: Layout, group: Pick<Group, "name" | "placement">): Partition[] {
  const { regions, homeRegion, partitionsPerRegion, compact } = layout;
  if (compact) {
    const partition = partitionAt(layout, group.name, homeRegion, 0);
    const streams = { ...partition.streams, ...sharedStreams };
    return [{ ...partition, receivesFor: `${layout.number}.${group.name}.*.*`, streams }];
  }
  const sharded = group.placement === "sharded";
  const length = partitionsPerRegion * (sharded ? 1 : regions.length);
  return (sharded ? regions : [homeRegion]).flatMap((region) =>
    Array.from({ length }, (_, index) => partitionAt(layout, group.name, region, index)),
  );
}

function partitionAt({ number }: Layout, group: string, region: string, index: number): Partition {
  const name = `${number}.${group}.${region}.${index}`;
  const suffix = `${number}_${group}_${region}`;
  const streams = {
    log: `log_${suffix}`,
    queue: `queue_${suffix}`,
    snap: `snap_${group}`,
    base: `base_${group}`,
  };
  return { group, region, index, name, receivesFor: name, streams };
}
