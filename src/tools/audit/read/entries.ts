import { builtInActors } from "../../../actors/index.js";
import { openConnection } from "../../../client/latch.js";
import { hasCode, LatchlogError } from "../../../engine/base/errors.js";
import { limits } from "../../../engine/base/limits.js";
import { instantInput, parseOrThrow } from "../../../engine/base/schemas.js";
import { type ConnectOptions, resolveSettings } from "../../../engine/client/options.js";
import { type Deployment, readDeployment } from "../../../engine/log/deployment.js";
import { PartitionLog } from "../../../engine/log/partition-log.js";
import { formatPosition } from "../../../engine/log/position.js";
import type { Entry } from "../../../engine/model/entry.js";
import type { Group } from "../../../engine/model/group.js";
import type { JetStream } from "../../../engine/nats/jetstream.js";
import { text } from "../../../engine/protocol/envelope.js";
import { Router } from "../../../engine/routing/router.js";
import { LogRange, type OnProgress } from "./log-range.js";
import { MergedLogReader, type RangeCommit } from "./merged-log-reader.js";

/** A command and its outcome. The entries of one commit share its time and position. */
export interface AuditEntry extends Entry {
  readonly time: number;
  readonly position: string;
}

/**
 * Reports a trimmed log, a skipped group or a change in the connection. The entries alone would not show
 * these.
 */
export type AuditNotice = { readonly message: string } & (
  | { readonly kind: "trimmed"; readonly position: string; readonly time: number }
  | { readonly kind: "forbidden"; readonly group: string }
  | { readonly kind: "unreachable" | "resumed" }
);

export interface AuditQuery {
  /** Default: every tenant. */
  readonly tenant?: string | undefined;
  /** `actor` and `key` match an entry if they match its command or any of its events. */
  readonly actor?: string | undefined;
  readonly key?: string | undefined;
  /** Milliseconds since 1970, or ISO 8601. Both ends are included. */
  readonly since?: number | string | undefined;
  readonly until?: number | string | undefined;
  /** Keep yielding new entries as they are committed. */
  readonly follow?: boolean | undefined;
  /** Ends the iteration, with no error. */
  readonly signal?: AbortSignal | undefined;
  /**
   * Receives notices. If this is set, a group that the NATS user may not read is skipped. Otherwise such a
   * group is an error.
   */
  readonly onNotice?: ((notice: AuditNotice) => void) | undefined;
  /** Receives the number of commits read so far, and the number that existed at the start. */
  readonly onProgress?: OnProgress | undefined;
}

const groupRefreshMs = 2000;

/**
 * Yields the audit log in time order, and verifies its hash chain and signatures. It needs NATS but no host.
 * It reads only as fast as you iterate, on its own connection, which it closes when the iteration ends. If
 * the log is corrupt, it yields the valid entries and then throws an error with the position.
 */
export async function* readAudit(
  query: AuditQuery = {},
  options: ConnectOptions = {},
): AsyncGenerator<AuditEntry> {
  const { since, until } = validateQuery(query);
  const { signal } = query;
  const connection = await openConnection(resolveSettings(options));
  const merged = new MergedLogReader();
  const stop = (): void => merged.close();
  signal?.addEventListener("abort", stop);
  try {
    const actor = [...builtInActors, ...(options.actors ?? [])].find(({ name }) => name === query.actor);
    const selector = new PartitionSelector(connection.js, merged, query, since, actor?.group);
    await selector.addNewGroups(connection.deployment);
    let done = 0;
    for await (const { commit } of commitsOf(merged, selector, query, until)) {
      if (done < merged.commitCount) query.onProgress?.(++done, merged.commitCount);
      if (commit.time < since) continue;
      const position = formatPosition(commit);
      for (const entry of commit.entries) {
        if (signal?.aborted) return;
        if (matches(entry, query)) yield { time: commit.time, position, ...entry };
      }
    }
  } catch (error) {
    if (!signal?.aborted) throw error;
  } finally {
    signal?.removeEventListener("abort", stop);
    stop();
    await connection.close();
  }
}

function validateQuery(query: AuditQuery): { since: number; until: number } {
  text(query.tenant, "tenant", limits.tenantChars);
  text(query.actor, "actor", limits.idChars);
  text(query.key, "key", limits.keyChars);
  const since = parseOrThrow(instantInput, query.since ?? 0, "since", "invalid_option");
  if (query.until === undefined) return { since, until: Number.POSITIVE_INFINITY };
  const until = parseOrThrow(instantInput, query.until, "until", "invalid_option");
  if (query.follow) throw new LatchlogError("invalid_option", "give until or follow, not both");
  if (until < since) throw new LatchlogError("invalid_option", "until is earlier than since");
  return { since, until };
}

function matches(entry: Entry, { tenant, actor, key }: AuditQuery): boolean {
  const isMatch = (part: { actor?: string; key?: string }): boolean =>
    (actor === undefined || (part.actor ?? entry.actor) === actor) &&
    (key === undefined || (part.key ?? entry.key) === key);
  return (tenant === undefined || entry.tenant === tenant) && (isMatch(entry) || entry.events.some(isMatch));
}

async function* commitsOf(
  merged: MergedLogReader,
  selector: PartitionSelector,
  { follow, signal, onNotice }: AuditQuery,
  until: number,
): AsyncGenerator<RangeCommit> {
  yield* merged.existing(until);
  let isDisconnected = false;
  for (let refreshedAt = performance.now(); follow && !signal?.aborted; ) {
    const batch = await merged.next();
    const { lastError } = merged;
    if (isDisconnected !== (lastError !== undefined)) {
      isDisconnected = !isDisconnected;
      onNotice?.(
        lastError
          ? { kind: "unreachable", message: `Waiting for NATS: ${lastError.message}` }
          : { kind: "resumed", message: "NATS is back. Nothing was missed." },
      );
    }
    yield* batch;
    if (isDisconnected || performance.now() - refreshedAt < groupRefreshMs) continue;
    await selector.refresh();
    refreshedAt = performance.now();
  }
}

/** Adds to a `MergedLogReader` the partitions that can hold entries for a query. */
class PartitionSelector {
  private readonly seenGroups = new Set<string>();
  private readableCount = 0;

  constructor(
    private readonly js: JetStream,
    private readonly merged: MergedLogReader,
    private readonly query: AuditQuery,
    private readonly since: number,
    /**
     * The group of the query's actor, if it is known. Other groups are skipped, because a command changes
     * only its own group.
     */
    private readonly onlyGroup: Group | undefined,
  ) {}

  async addNewGroups(deployment: Deployment): Promise<void> {
    const router = new Router(deployment.layout);
    const { tenant, onNotice } = this.query;
    let forbiddenError: unknown;
    for (const [name, placement] of Object.entries(deployment.groups)) {
      if (this.seenGroups.has(name) || (this.onlyGroup && this.onlyGroup.name !== name)) continue;
      const group = { name, placement };
      const partitions =
        tenant === undefined ? router.partitionsOf(group) : router.partitionsOfTenant(group, tenant);
      const logs = partitions.map((partition) => new PartitionLog(this.js, deployment, partition));
      try {
        for (const range of await Promise.all(logs.map(LogRange.open))) this.add(range);
      } catch (error) {
        if (!hasCode(error, "forbidden") || onNotice === undefined) throw error;
        forbiddenError = error;
        const message = `The group "${name}" is left out: this NATS user may not read it.`;
        onNotice({ kind: "forbidden", group: name, message });
      }
      this.seenGroups.add(name);
    }
    if (this.readableCount > 0) return;
    throw (
      forbiddenError ??
      new LatchlogError("unknown_group", `no host has served the group "${this.onlyGroup?.name}"`)
    );
  }

  /**
   * Adds the groups that have appeared since the last call. A host creates them when it starts with new
   * actors.
   */
  async refresh(): Promise<void> {
    try {
      await this.addNewGroups(await readDeployment(this.js));
    } catch (error) {
      if (!hasCode(error, "unavailable")) throw error;
    }
  }

  private add(range: LogRange): void {
    this.merged.add(range, this.since);
    this.readableCount++;
    const { counter, time } = range.start;
    if (counter === 0 || time < this.since) return;
    const message = `${range.log.partition.name} is trimmed: its entries up to ${new Date(time).toISOString()} are gone.`;
    this.query.onNotice?.({ kind: "trimmed", position: range.log.positionOf(counter), time, message });
  }
}
