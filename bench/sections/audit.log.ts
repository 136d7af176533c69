// The commands that fill the audit section's logs, and the queries that it runs on them.
import { hash } from "node:crypto";
import { setImmediate as nextTurn } from "node:timers/promises";
import type { AuditEntry, Latch } from "../../dist/index.js";
import { type Filter, matchesFilter } from "../../dist/tools/audit/read/record.js";
import { forEachIndex } from "../harness/measure.js";

const entriesPerUser = 10;
const inFlight = 1024;

const mailOf = (user: number): string => `user-${user}@example.com`;
const hexOf = (user: number): string => hash("md5", String(user));

/** The number of users grows with the log. The rare entries are always the first five, whatever the log's size. */
function commandAt(index: number, size: number) {
  const user = (index * 7919) % Math.round(size / entriesPerUser);
  const isRare = index < 5;
  const command = isRare ? "recover" : index % 3 === 0 ? "passkey" : "password";
  const refusal = isRare ? "locked" : command === "password" && index % 7 === 0 ? "mismatch" : undefined;
  const defaultSubject = user % 2 === 0 ? mailOf(user) : hexOf(user);
  return {
    actor: "login",
    command,
    key: `account-${user}`,
    tenant: `tenant-${user % 20}`,
    correlationId: `request-${index}`,
    data: {
      issuer: `https://idp-${user % 3}.example`,
      subject: isRare ? "root_100%" : defaultSubject,
      refusal,
    },
  };
}

export function entryAt(index: number, size: number): AuditEntry {
  const { actor, command, key, tenant, correlationId, data: audit } = commandAt(index, size);
  const error = audit.refusal === undefined ? undefined : { code: audit.refusal, message: "" };
  return {
    id: "",
    time: 0,
    position: "",
    digest: "",
    caller: "admin",
    actor,
    command,
    key,
    tenant,
    correlationId,
    audit,
    error,
    events: [],
  };
}

/** How many entries each case's page must have, worked out from the commands alone. */
export async function pageLengths(size: number): Promise<Map<string, number>> {
  const counts = Object.entries(casesFor([])).map(([name, { filter }]) => ({ name, filter, count: 0 }));
  for (let index = 0; index < size; index++) {
    const entry = entryAt(index, size);
    for (const each of counts) if (each.count < 100 && matchesFilter(entry, each.filter)) each.count++;
    if (index % 10_000 === 0) await nextTurn();
  }
  return new Map(counts.map(({ name, count }) => [name, count]));
}

export async function sendLogins(latch: Latch, from: number, count: number, size: number): Promise<void> {
  await forEachIndex(count, inFlight, async (index) => {
    const command = commandAt(from + index, size);
    const reply = await latch.send(command, { lane: "direct" });
    if (!reply.ok && reply.error.code !== command.data.refusal) throw new Error(reply.error.message);
  });
}

export interface Case {
  title: string;
  filter: Filter;
}

/** `early` and `middle` are the times of the entries a tenth and half of the way through the log. */
export function casesFor([early, middle]: number[]): Record<string, Case> {
  const of = (title: string, filter: Filter): Case => ({ title, filter });
  return {
    all: of("No filter", {}),
    action: of("Action, common", { action: "login.passkey" }),
    rareAction: of("Action, rare", { action: "login.recover" }),
    caller: of("Caller, common", { caller: "admin" }),
    noCaller: of("Caller, absent", { caller: "nobody" }),
    refused: of("Outcome, refused", { outcome: "refused" }),
    rareCode: of("Error code, rare", { errorCode: "locked" }),
    neverMeet: of("Common action and outcome that never meet", {
      action: "login.passkey",
      outcome: "refused",
    }),
    tenant: of("Tenant and action", { tenant: "tenant-3", action: "login.password" }),
    issuer: of("Issuer, common", { issuer: "https://idp-1.example" }),
    key: of("Key", { key: "account-1234" }),
    noKey: of("Key, absent", { key: "account-none" }),
    correlation: of("Correlation ID", { correlationId: "request-77" }),
    subject: of("Subject", { subject: mailOf(1234) }),
    noSubject: of("Subject, absent", { subject: "nobody@example.com" }),
    commonPart: of("Part of a subject, common", { subjectContains: "@example.com" }),
    letter: of("Part, one common letter", { subjectContains: "e" }),
    somePart: of("Part, in 1 subject of 1,000", { subjectContains: "234@" }),
    rarePart: of("Part, of one address", { subjectContains: "user-1234@" }),
    hexPart: of("Part, of one hex ID", { subjectContains: hexOf(1235).slice(5, 21) }),
    percent: of("Part, a rare %", { subjectContains: "%" }),
    noPart: of("Part, absent but of common pieces", { subjectContains: "user-1235@example" }),
    partAndCode: of("Common part and rare error code", { subjectContains: "o", errorCode: "locked" }),
    range: of("Time range, long ago", { since: early, until: middle }),
    rangeAndOutcome: of("Time range and outcome", { until: early, outcome: "refused" }),
  };
}
