import { z } from "zod";
import type { KeyRange } from "../../engine/base/btree.js";
import { LatchlogError } from "../../engine/base/errors.js";
import { limits } from "../../engine/base/limits.js";
import type { Rows } from "../../engine/model/rows.js";
import type { WireKey } from "../../events/records/records.js";
import {
  afterAnySuffix,
  afterElement,
  keyOfRow,
  rowKeyOf,
  toWireElement,
  toWireKey,
  toWirePrefix,
} from "./keys.js";

/** A record as hosts and followers store it, and as `get` returns it. */
export interface RecordRow {
  readonly value: unknown;
  readonly revision: number;
  readonly expiresAt?: number | undefined;
}

export interface WirePage {
  readonly items: readonly (RecordRow & { readonly key: WireKey })[];
  /** The last item's key, if more items follow. */
  readonly next?: WireKey | undefined;
}

export const scanInput = z.strictObject({
  family: z.string(),
  prefix: z.array(z.unknown(), "expected a tuple of whole elements; startsWith matches a part").default([]),
  startsWith: z.unknown().optional(),
  after: z.unknown().optional(),
  reverse: z.boolean().default(false),
  limit: z.int().min(1).max(limits.pageItems).default(100),
});

export type Scan = z.output<typeof scanInput>;

/** A scan whose keys have been validated and converted to JSON form. */
export type WireScan = Scan & {
  readonly prefix: WireKey;
  readonly startsWith?: Exclude<WireKey[number], number> | undefined;
  readonly after?: WireKey | undefined;
};

export function toWireScan(scan: Scan): WireScan {
  const startsWith = scan.startsWith === undefined ? undefined : toWireElement(scan.startsWith, "startsWith");
  if (typeof startsWith === "number") {
    throw new LatchlogError("invalid_key", "startsWith: expected a string or bytes");
  }
  const after = scan.after === undefined ? undefined : toWireKey(scan.after, "after");
  return { ...scan, prefix: [...toWirePrefix(scan.prefix, "prefix")], startsWith, after };
}

/** Reads one page of a scan. Hosts and followers both use this, so they return the same pages. */
export function pageOf(rows: Pick<Rows<RecordRow>, "scan">, scan: WireScan): WirePage {
  const items: WirePage["items"][number][] = [];
  let bytes = 0;
  for (const [rowKey, record] of rows.scan(rangeOf(scan))) {
    const item = { key: keyOfRow(rowKey), ...record };
    bytes += Buffer.byteLength(JSON.stringify(item));
    if (items.length === scan.limit || bytes > limits.searchBytes) return { items, next: items.at(-1)?.key };
    items.push(item);
  }
  return { items };
}

function rangeOf({ family, prefix, startsWith, after, reverse }: WireScan): KeyRange {
  const from = rowKeyOf(family, startsWith === undefined ? prefix : [...prefix, startsWith]);
  const below = from + (startsWith === undefined ? afterElement : afterAnySuffix);
  if (after === undefined) return { from, below, reverse };
  const afterKey = rowKeyOf(family, after);
  if (reverse) return afterKey < below ? { from, below: afterKey, reverse } : { from, below, reverse };
  return { from: afterKey < from ? from : `${afterKey}\0`, below };
}
