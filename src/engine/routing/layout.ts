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
  })
  .refine(({ regions }) => new Set(regions).size === regions.length, "a region is listed twice")
  .refine(
    ({ regions, homeRegion }) => regions.includes(homeRegion),
    "the home region is not among the regions",
  );

/** A deployment's regions and partition count. They are fixed when it first starts. */
export type Layout = Readonly<z.infer<typeof layoutSchema>>;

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
  /** `layout.group.region`. Partitions with the same value share a log stream and a queue stream. */
  readonly streamGroup: string;
  /** `layout.group.region.index`. The partition's NATS subjects end with this name. */
  readonly name: string;
}

export function partitionsOf(layout: Layout, group: Pick<Group, "name" | "placement">): Partition[] {
  const sharded = group.placement === "sharded";
  const length = layout.partitionsPerRegion * (sharded ? 1 : layout.regions.length);
  return (sharded ? layout.regions : [layout.homeRegion]).flatMap((region) => {
    const streamGroup = `${layout.number}.${group.name}.${region}`;
    return Array.from({ length }, (_, index) => ({
      group: group.name,
      region,
      index,
      streamGroup,
      name: `${streamGroup}.${index}`,
    }));
  });
}
