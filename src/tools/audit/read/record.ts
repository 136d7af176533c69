import { z } from "zod";
import { instant } from "../../../engine/base/schemas.js";
import type { Entry } from "../../../engine/model/entry.js";
import { toolLimits } from "../../limits.js";
import type { AuditEntry } from "./entries.js";

/** The audit view of an entry: its caller, action, subject and outcome, without its events or result. */
export const recordSchema = z.object({
  id: z.string().describe("The command's ID, which its caller chose"),
  time: instant,
  position: z.string().describe("Its commit"),
  correlationId: z.string().optional(),
  tenant: z.string(),
  caller: z.string(),
  action: z.string().describe("actor.command"),
  issuer: z.string().optional(),
  subject: z.string().optional(),
  key: z.string().optional(),
  success: z.boolean(),
  errorCode: z.string().optional(),
  metadata: z.record(z.string(), z.unknown()).optional(),
});
export type AuditRecord = z.infer<typeof recordSchema>;

export function recordOf(entry: AuditEntry): AuditRecord {
  const { id, time, position, correlationId, tenant, caller, key, audit, error } = entry;
  return {
    id,
    time,
    position,
    correlationId,
    tenant,
    caller,
    action: `${entry.actor}.${entry.command}`,
    issuer: audit?.issuer,
    subject: audit?.subject,
    key,
    success: error === undefined,
    errorCode: error?.code,
    metadata: audit?.metadata,
  };
}

/** Empty values are rejected. Otherwise an unset variable in a script would silently widen the search. */
const filterValue = z.string().min(1, "is empty").max(toolLimits.auditFilterChars).optional();

export const filterSchema = z.object({
  action: filterValue.describe("An actor and command, such as apiKey.revoke, or an actor alone"),
  subject: filterValue.describe("The whole subject"),
  subjectContains: filterValue.describe(
    "A part of the subject, in any letter case. No character is a wildcard",
  ),
  issuer: filterValue,
  key: filterValue.describe("The command's key, or another that it changed"),
  caller: filterValue,
  tenant: filterValue.describe("Default: every tenant"),
  outcome: z.enum(["ok", "refused"]).optional(),
  errorCode: filterValue,
  correlationId: filterValue,
  id: filterValue.describe("The command's ID"),
  since: instant.optional(),
  until: instant.optional(),
});
export type Filter = z.infer<typeof filterSchema>;

/**
 * Explains why a filter can never match, if that is so. Such a filter is rejected, so that its empty result
 * is not mistaken for a lack of activity.
 */
export function contradictionIn({ since = 0, until, outcome, errorCode }: Filter): string | undefined {
  if (until !== undefined && until < since) return "until is earlier than since";
  return outcome === "ok" && errorCode !== undefined ? "only a refusal has an error code" : undefined;
}

/** The keys that an entry's events changed, other than the entry's own key. */
export function otherKeysOf({ key, events }: Entry): string[] {
  return [...new Set(events.flatMap((event) => (event.key && event.key !== key ? event.key : [])))];
}

/**
 * Converts to lower case regardless of context. `toLowerCase` alone treats a sigma differently at the end of
 * a word.
 */
export function foldCase(text: string): string {
  return text.toLowerCase().replaceAll("ς", "σ");
}

/** Whether an entry matches a filter. This gives the same answer as the audit index, without using it. */
export function matchesFilter(entry: AuditEntry, filter: Filter): boolean {
  const { action, key, outcome, subjectContains: part, since = 0, until = entry.time } = filter;
  const record = recordOf(entry);
  return (
    (["subject", "issuer", "caller", "tenant", "errorCode", "correlationId", "id"] as const).every(
      (field) => filter[field] === undefined || filter[field] === record[field],
    ) &&
    (action === undefined || action === record.action || action === entry.actor) &&
    (key === undefined || key === entry.key || otherKeysOf(entry).includes(key)) &&
    (outcome === undefined || record.success === (outcome === "ok")) &&
    (part === undefined || foldCase(record.subject ?? "").includes(foldCase(part))) &&
    entry.time >= since &&
    entry.time <= until
  );
}
