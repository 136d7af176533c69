import { setImmediate as nextTurn } from "node:timers/promises";
import pLimit from "p-limit";
import { Condition } from "../../../engine/base/condition.js";
import { hasCode, LatchlogError, messageOf } from "../../../engine/base/errors.js";
import { backoffMs, retryPolicies } from "../../../engine/base/retry.js";
import { systemRuntime } from "../../../engine/base/system-runtime.js";
import { type Commit, type Head, headOf } from "../../../engine/log/commit.js";
import { readDeployment } from "../../../engine/log/deployment.js";
import type { PartitionLog } from "../../../engine/log/partition-log.js";
import type { JetStream } from "../../../engine/nats/jetstream.js";
import { isLogIntegrityError, LogRange, logsOf } from "../read/log-range.js";
import type { AuditPage, PageQuery } from "../read/page.js";
import { IndexCorruptError, type IndexFile, isIndexCorrupt } from "./database.js";
import { IndexRows } from "./index-rows.js";
import { findPage } from "./search.js";

/**
 * The approximate maximum number of entries in one transaction. A query has to wait for the current
 * transaction.
 */
const entriesPerWrite = 4000;
/** When no query is waiting, commits are batched for this long, so that a busy log needs few transactions. */
const batchDelayMs = 250;
/**
 * A write that had to wait for the CPU shows that the machine is busy. The indexer then pauses for this many times that
 * wait, to leave the CPU to commands. It does not pause on an idle machine, or while a query is waiting.
 */
const pausePerWait = 4;
const maxPauseMs = 2000;

type Problem = AuditPage["problems"][number];

interface PartitionProgress {
  readonly log: PartitionLog;
  /** The last indexed commit. */
  head: Head | undefined;
  /** The last commit whose entries have been trimmed from the index. */
  base: Head | undefined;
  /** The latest time at which the index is known to have held the whole partition. */
  caughtUpAt: number;
  /** The error that currently stops the partition from being indexed. */
  problem: Problem | undefined;
  /** The log's last counter, cached with the stream state at which it was read. */
  cachedEnd: { readonly counter: number; readonly state: string } | undefined;
}

interface IndexerListener {
  onProblem(problem: Problem): void;
  onCorrupt(cause: Error): void;
}

/**
 * Keeps the index up to date with every partition of one log. A corrupt partition does not block the others.
 */
export class Indexer {
  private readonly rows: IndexRows;
  private readonly partitions = new Map<string, PartitionProgress>();
  private readonly progressed = new Condition(systemRuntime);
  private readonly queryArrived = new Condition(systemRuntime);
  private waitingQueries = 0;
  private pauseMs = 0;
  private readonly writeLimit = pLimit(1);

  constructor(
    private readonly js: JetStream,
    private readonly file: IndexFile,
    private readonly logId: string,
    private readonly listener: IndexerListener,
  ) {
    this.rows = new IndexRows(file);
  }

  /** Starts indexing any new groups. Throws if the log has been restored. */
  async refresh(): Promise<void> {
    this.file.assertInPlace();
    const deployment = await readDeployment(this.js);
    if (deployment.log !== this.logId) throw new IndexCorruptError("the log was restored or replaced");
    for (const log of logsOf(this.js, deployment)) {
      const { name } = log.partition;
      if (this.partitions.has(name)) continue;
      const head = this.rows.checkpoint(name);
      const progress = {
        log,
        head,
        base: undefined,
        caughtUpAt: 0,
        problem: undefined,
        cachedEnd: undefined,
      };
      this.partitions.set(name, progress);
      void this.followForever(progress);
    }
  }

  /**
   * Answers a query. It first waits up to `waitMs` for the index to reach the current end of the log, so that
   * callers read their own writes.
   */
  async answer(query: PageQuery): Promise<AuditPage> {
    const askedAt = Date.now();
    const problems: Problem[] = [];
    const recordProblem = (error: unknown): undefined => {
      if (isIndexCorrupt(error)) throw error;
      problems.push(problemOf(error));
    };
    await this.refresh().catch(recordProblem);
    const partitions = [...this.partitions.values()];
    const lastCounters = problems.length > 0 ? [] : await this.lastCounters(partitions, recordProblem);
    const lags = (): (number | undefined)[] =>
      partitions.map(({ head }, at) => {
        const end = lastCounters[at];
        return end === undefined ? undefined : Math.max(0, end - (head?.counter ?? 0));
      });
    const isSettled = (): boolean =>
      lags().every(
        (lag, at) => lag === undefined || partitions[at]?.problem || (lag === 0 && partitions[at]?.base),
      );

    this.waitingQueries++;
    this.queryArrived.notifyAll();
    await this.progressed.until(isSettled, query.waitMs);
    this.waitingQueries--;

    const behind = lags();
    for (const [at, progress] of partitions.entries()) {
      if (behind[at] === 0) progress.caughtUpAt = Math.max(progress.caughtUpAt, askedAt);
      if (progress.problem) problems.push(progress.problem);
    }
    const isKnown = partitions.length > 0 && !behind.includes(undefined);
    const caughtUpTimes = partitions.map(({ caughtUpAt, head }) => Math.max(caughtUpAt, head?.time ?? 0));
    return {
      ...findPage(this.file, query),
      behind: isKnown ? behind.reduce((sum: number, lag = 0) => sum + lag, 0) : null,
      completeBefore: partitions.length > 0 ? Math.min(askedAt, ...caughtUpTimes) : 0,
      trimmed: trimmedIn(partitions, query.since),
      problems: [...new Map(problems.map((problem) => [problem.message, problem])).values()],
    };
  }

  /**
   * Returns each partition's last counter. A last commit can be a megabyte, so it is read again only if its
   * stream has changed.
   */
  private lastCounters(
    partitions: PartitionProgress[],
    recordProblem: (error: unknown) => undefined,
  ): Promise<(number | undefined)[]> {
    const states = new Map<string, Promise<string>>();
    const lastCounterOf = async (progress: PartitionProgress): Promise<number> => {
      const { log, head } = progress;
      const { stream } = log.location;
      const request =
        states.get(stream) ?? this.js.info(stream).then(({ state }) => `${state.last_seq} ${state.messages}`);
      states.set(stream, request);
      const state = await request;
      const counter =
        progress.cachedEnd?.state === state ? progress.cachedEnd.counter : ((await log.last())?.counter ?? 0);
      if (counter < (head?.counter ?? 0) && head) await assertLogContains(log, head);
      progress.cachedEnd = { counter, state };
      return counter;
    };
    return Promise.all(partitions.map((progress) => lastCounterOf(progress).catch(recordProblem)));
  }

  private async followForever(progress: PartitionProgress): Promise<void> {
    for (let failures = 0; ; failures++) {
      const before = progress.head?.counter;
      const error = await this.follow(progress).catch((thrown: unknown) => thrown);
      if (isIndexCorrupt(error)) return this.listener.onCorrupt(error);
      if (progress.head?.counter !== before) failures = 0;
      // Retention trimmed commits before they were read. Continue from the new compaction snapshot.
      if (hasCode(error, "log_trimmed")) continue;
      const problem = problemOf(error);
      if (problem.message !== progress.problem?.message) this.listener.onProblem(problem);
      progress.problem = problem;
      this.progressed.notifyAll();
      // Wait longer after corruption, because each attempt may read the whole partition before it fails
      // again.
      await systemRuntime.sleep(
        isLogIntegrityError(error)
          ? 60_000
          : backoffMs(systemRuntime, retryPolicies.backgroundRead, failures),
      );
    }
  }

  private async follow(progress: PartitionProgress): Promise<never> {
    const { log, head } = progress;
    const range = await LogRange.open(log);
    const { start } = range;
    const resumes = head !== undefined && head.counter > start.counter;
    if (resumes) await assertLogContains(log, head);
    else progress.head = start;
    await this.trim(progress, start);
    progress.problem = undefined;
    const reader = log.read(resumes ? head : start);
    try {
      for await (const batch of range.readWith(reader)) await this.add(progress, batch);
      for (;;) {
        const batch = await reader.next().catch(async (error: unknown) => {
          throw await range.explainGap(error, reader);
        });
        await this.add(progress, batch);
        if (batch.length > 0 && reader.source.pending === 0 && this.waitingQueries === 0)
          await this.queryArrived.wait(batchDelayMs);
      }
    } finally {
      reader.close();
    }
  }

  private async add(progress: PartitionProgress, commits: readonly Commit[]): Promise<void> {
    const base = commits.at(-1)?.marks.base?.at;
    // Trim before adding. Otherwise a page could reflect a commit and still include entries that this commit
    // trimmed.
    if (base && base.counter > (progress.base?.counter ?? 0)) await this.trim(progress, base);
    let [from, entries] = [0, 0];
    for (const [at, commit] of commits.entries()) {
      entries += commit.entries.length;
      if (entries < entriesPerWrite && at < commits.length - 1) continue;
      const kept = commits.slice(from, at + 1);
      await this.enqueueWrite(() => this.rows.add(kept, progress.base?.counter ?? 0));
      [from, entries, progress.head] = [at + 1, 0, headOf(commit)];
      this.progressed.notifyAll();
    }
  }

  private async trim(progress: PartitionProgress, base: Head): Promise<void> {
    for (let done = base.counter === 0; !done; ) {
      done = await this.enqueueWrite(() => this.rows.trim(progress.log.partition.name, base));
    }
    progress.base = base;
    this.progressed.notifyAll();
  }

  /** Runs one write per turn of the event loop, so that queries can be received between writes. */
  private enqueueWrite<T>(write: () => T): Promise<T> {
    return this.writeLimit(async () => {
      if (this.waitingQueries === 0 && this.pauseMs >= 1) await this.queryArrived.wait(this.pauseMs);
      await nextTurn();
      const [startedAt, cpuBefore] = [performance.now(), process.cpuUsage()];
      const result = write();
      const { user, system } = process.cpuUsage(cpuBefore);
      const waitedMs = performance.now() - startedAt - (user + system) / 1000;
      this.pauseMs = Math.min(maxPauseMs, waitedMs * pausePerWait);
      return result;
    });
  }
}

/**
 * Throws if the log no longer contains an indexed commit. That happens if the log was truncated, or the NATS
 * store was replaced with an older copy.
 */
async function assertLogContains(log: PartitionLog, head: Head): Promise<void> {
  if ((await log.at(head.seq))?.hash === head.hash) return;
  throw new IndexCorruptError(`the log no longer holds ${log.positionOf(head.counter)}, which was indexed`);
}

function trimmedIn(partitions: readonly PartitionProgress[], since = 0): AuditPage["trimmed"] {
  const trimmed = new Map<string, number>();
  for (const { log, base } of partitions) {
    const { group } = log.partition;
    if (base?.counter && base.time >= since) trimmed.set(group, Math.max(base.time, trimmed.get(group) ?? 0));
  }
  return Object.fromEntries(trimmed);
}

export function problemOf(error: unknown): Problem {
  return { code: error instanceof LatchlogError ? error.code : "unavailable", message: messageOf(error) };
}
