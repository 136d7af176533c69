import { revisionRow } from "../../actors/records/batch.js";
import { heldAfter, records } from "../../actors/records/index.js";
import { familyOfRow, rowKeyOf } from "../../actors/records/keys.js";
import { type Held, pageOf, type WirePage, type WireScan } from "../../actors/records/scan.js";
import type { KeyRange } from "../../engine/base/btree.js";
import { SortedMap } from "../../engine/base/btree.js";
import { defineProjection, type Projection } from "../../engine/model/projection.js";
import type { WireKey } from "../../events/records/records.js";
import { freshTenant, type InTenant } from "../shared/by-tenant.js";
import { TimeIndex } from "../shared/time-index.js";

/** Records as the wire has them. `latch.records().follow()` gives them their types, and decrypts them. */
export type RecordIndexReads = {
  get(family: string, key: WireKey, where?: InTenant): Held | undefined;
  scan(scan: WireScan, where?: InTenant): WirePage;
};

/** More than any one commit adds, so a backlog shrinks; and few enough that no commit stalls the process. */
const maxSweptPerCommit = 10_000;

/** One tenant's records, in order. */
class RecordTable {
  private readonly rows = new SortedMap<Held>();
  private readonly byExpiry = new TimeIndex();
  /** The time of the last commit whose sweep had to stop short. */
  private sweepStoppedAt: number | undefined;

  get(rowKey: string, now: number): Held | undefined {
    const record = this.rows.get(rowKey);
    return record && isLive(record, now) ? record : undefined;
  }

  *scan(range: KeyRange, now: number): Generator<[string, Held]> {
    for (const row of this.rows.within(range)) if (isLive(row[1], now)) yield row;
  }

  set(rowKey: string, record: Held | undefined): void {
    this.byExpiry.move(rowKey, this.rows.get(rowKey)?.expiresAt, record?.expiresAt);
    if (record === undefined) this.rows.delete(rowKey);
    else this.rows.set(rowKey, record);
  }

  /** By the log's time, so that a wrong clock here loses nothing. */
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

function isLive({ expiresAt }: Held, now: number): boolean {
  return expiresAt === undefined || now < expiresAt;
}

type Tables = Map<string, RecordTable>;

/** The records of some families, in memory. Those of the others take none. */
export function recordIndexOf(isFollowed: (family: string) => boolean): Projection<RecordIndexReads, Tables> {
  function set(tables: Tables, tenant: string, rowKey: string, record: Held | undefined): void {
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
            if (isFollowed(put.family)) set(tables, tenant, rowKeyOf(put.family, put.key), heldAfter(put));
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

/** Every family, as `latchlog rebuild` checks it. */
export const recordIndex = recordIndexOf(() => true);
