import { revisionRow } from "../../actors/records/batch.js";
import { recordRowOf, records } from "../../actors/records/index.js";
import { familyOfRow, rowKeyOf } from "../../actors/records/keys.js";
import { pageOf, type RecordRow, type WirePage, type WireScan } from "../../actors/records/scan.js";
import type { KeyRange } from "../../engine/base/btree.js";
import { SortedMap } from "../../engine/base/btree.js";
import { defineProjection, type Projection } from "../../engine/model/projection.js";
import type { WireKey } from "../../events/records/records.js";
import { freshTenant, type InTenant } from "../shared/by-tenant.js";
import { TimeIndex } from "../shared/time-index.js";

/** Reads that return records in their wire format. `latch.records().follow()` decodes and decrypts them. */
export type RecordIndexReads = {
  get(family: string, key: WireKey, where?: InTenant): RecordRow | undefined;
  scan(scan: WireScan, where?: InTenant): WirePage;
};

/**
 * This is more than one commit can add, so a backlog shrinks. It is small enough not to stall the process.
 */
const maxSweptPerCommit = 10_000;

/** One tenant's records, in key order. */
class RecordTable {
  private readonly rows = new SortedMap<RecordRow>();
  private readonly byExpiry = new TimeIndex();
  /** The time of the last commit whose sweep reached the limit. Later events of that commit do not sweep. */
  private sweepStoppedAt: number | undefined;

  get(rowKey: string, now: number): RecordRow | undefined {
    const record = this.rows.get(rowKey);
    return record && isLive(record, now) ? record : undefined;
  }

  *scan(range: KeyRange, now: number): Generator<[string, RecordRow]> {
    for (const row of this.rows.within(range)) if (isLive(row[1], now)) yield row;
  }

  set(rowKey: string, record: RecordRow | undefined): void {
    this.byExpiry.move(rowKey, this.rows.get(rowKey)?.expiresAt, record?.expiresAt);
    if (record === undefined) this.rows.delete(rowKey);
    else this.rows.set(rowKey, record);
  }

  /** Removes expired records. It uses the log's time, so that a wrong local clock cannot remove live ones. */
  sweep(time: number): void {
    if (time === this.sweepStoppedAt) return;
    let swept = 0;
    for (const { id } of this.byExpiry.ascending(undefined, time)) {
      this.set(id, undefined);
      if (++swept < maxSweptPerCommit) continue;
      this.sweepStoppedAt = time;
      return;
    }
  }
}

function isLive({ expiresAt }: RecordRow, now: number): boolean {
  return expiresAt === undefined || now < expiresAt;
}

type Tables = Map<string, RecordTable>;

/** Creates a projection of the families for which `isFollowed` is true. Other families take no memory. */
export function recordIndexOf(isFollowed: (family: string) => boolean): Projection<RecordIndexReads, Tables> {
  function set(tables: Tables, tenant: string, rowKey: string, record: RecordRow | undefined): void {
    const table = tables.get(tenant) ?? new RecordTable();
    table.set(rowKey, record);
    tables.set(tenant, table);
  }

  return defineProjection({
    name: "recordIndex",
    initial: (): Tables => new Map(),
    folds: (fold) => [
      fold(records, {
        on: {
          Put(tables, put, { tenant, time }) {
            tables.get(tenant)?.sweep(time);
            if (isFollowed(put.family)) set(tables, tenant, rowKeyOf(put.family, put.key), recordRowOf(put));
          },
          Deleted(tables, { family, key }, { tenant }) {
            if (isFollowed(family)) set(tables, tenant, rowKeyOf(family, key), undefined);
          },
        },
        seed(tables, record, { tenant, key }) {
          if (key !== revisionRow && isFollowed(familyOfRow(key))) set(tables, tenant, key, record);
        },
      }),
    ],
    reads: (tables, freshness): RecordIndexReads => ({
      get: (family, key, where) =>
        tables.get(freshTenant(freshness, where))?.get(rowKeyOf(family, key), freshness.now()),
      scan(scan, where) {
        const table = tables.get(freshTenant(freshness, where));
        return pageOf({ scan: (range) => table?.scan(range, freshness.now()) ?? [] }, scan);
      },
    }),
  });
}

/** The projection of all families, which `latchlog rebuild` checks. */
export const recordIndex = recordIndexOf(() => true);
