import { z } from "zod";
import { LatchlogError } from "../../engine/base/errors.js";
import { accept, type Decision, refuse } from "../../engine/model/decision.js";
import type { Event } from "../../engine/model/events.js";
import type { Rows } from "../../engine/model/rows.js";
import { recordsEvents, type WireKey } from "../../events/records/records.js";
import { authLimits } from "../shared/limits.js";
import { secondsAfter } from "../shared/one-time.js";
import { assertStorable } from "./checks.js";
import { type Family, lifetime } from "./family.js";
import { rowKeyOf, toWireKey } from "./keys.js";
import type { RecordRow } from "./scan.js";

const { Put, Deleted } = recordsEvents;

/**
 * The key of the row that holds the tenant's latest revision. The row is never deleted, so a record that is
 * removed and written again never repeats a revision. No family's name can start with `#`.
 */
export const revisionRow = "#revision";

/** The key is left unchecked here, because `toWireKey` gives better error messages than a union of schemas. */
export const recordAddress = z.strictObject({ family: z.string(), key: z.unknown() });

export const deleteInput = recordAddress.extend({
  ifPresent: z.boolean().optional(),
  ifRevision: z.int().min(1).optional(),
});

const checkInput = deleteInput.extend({ ifAbsent: z.boolean().optional() });

export const putInput = checkInput.extend({
  value: z.unknown(),
  ttlSeconds: lifetime.optional(),
  keepExpiry: z.boolean().optional(),
});

export const op = z.discriminatedUnion("op", [
  putInput.extend({ op: z.literal("put") }),
  deleteInput.extend({ op: z.literal("delete") }),
  checkInput.extend({ op: z.literal("check") }),
]);

export type Op = z.infer<typeof op>;
type Conditions = Omit<z.infer<typeof checkInput>, "family" | "key">;

export interface BatchResult {
  /** The revision of every record that the batch wrote. If it wrote none, this is the tenant's latest revision. */
  readonly revision: number;
  /** The number of records that the batch deleted. */
  readonly deleted: number;
}

interface ValidatedOp {
  readonly op: Op;
  readonly family: Family;
  readonly key: WireKey;
}

/** Validates every op before any condition is evaluated, so that invalid input is never reported as a conflict. */
export function validateOps(
  ops: readonly Op[],
  familyOf: (name: string, field: string) => Family,
  fieldAt: (index: number) => string,
): ValidatedOp[] {
  if (ops.length > authLimits.recordOps) {
    throw new LatchlogError("too_large", `data.ops: ${ops.length} ops; the limit is ${authLimits.recordOps}`);
  }
  return ops.map((op, index) => {
    const at = fieldAt(index);
    const family = familyOf(op.family, `${at}.family`);
    const key = toWireKey(op.key, `${at}.key`);
    const conditions = conditionsIn(op);
    if (conditions > 1 || (conditions === 0 && op.op === "check")) {
      throw new LatchlogError("invalid_input", `${at}: expected one of ifAbsent, ifPresent and ifRevision`);
    }
    // Only a put must match the key's schema, so that records stored under an older schema can still be
    // deleted.
    if (op.op === "put") assertStorable(family, key, op.value, at);
    return { op, family, key };
  });
}

/** Decides a batch atomically. Each op sees the effects of the ops before it. */
export function decideBatch(
  rows: Rows<RecordRow>,
  ops: readonly ValidatedOp[],
  now: number,
): Decision<BatchResult> {
  const latest = rows.get(revisionRow)?.revision ?? 0;
  const revision = ops.some(({ op }) => op.op === "put") ? latest + 1 : latest;
  const changed = new Map<string, RecordRow | undefined>();
  const events: Event[] = [];
  let deleted = 0;
  for (const [index, { op, family, key }] of ops.entries()) {
    const rowKey = rowKeyOf(family.name, key);
    const record = changed.has(rowKey) ? changed.get(rowKey) : rows.get(rowKey);
    const problem = failedCondition(op, record);
    if (problem !== undefined) {
      const details = { op: index, family: family.name, key, revision: record?.revision ?? null };
      return refuse("conflict", `the record in ${family.name} ${problem}`).detailing(details);
    }
    if (op.op === "put") {
      const ttlSeconds = op.ttlSeconds ?? family.ttlSeconds;
      const expiresAt =
        op.keepExpiry && record ? record.expiresAt : ttlSeconds && secondsAfter(now, ttlSeconds);
      const next = { value: op.value, revision, expiresAt };
      changed.set(rowKey, next);
      events.push(Put({ family: family.name, key, ...next }));
    } else if (op.op === "delete" && record !== undefined) {
      changed.set(rowKey, undefined);
      events.push(Deleted({ family: family.name, key }));
      deleted++;
    }
  }
  return accept(...events).returning({ revision, deleted });
}

function conditionsIn({ ifAbsent, ifPresent, ifRevision }: Conditions): number {
  return [ifAbsent, ifPresent, ifRevision].filter(Boolean).length;
}

function failedCondition(
  { ifAbsent, ifPresent, ifRevision }: Conditions,
  record: RecordRow | undefined,
): string | undefined {
  if (record === undefined) return ifPresent || ifRevision ? "does not exist" : undefined;
  if (ifAbsent) return "exists already";
  if (ifRevision === undefined || ifRevision === record.revision) return undefined;
  return `is at revision ${record.revision}, not ${ifRevision}`;
}
