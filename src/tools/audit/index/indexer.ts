import { setImmediate as nextTurn } from "node:timers/promises";
import { Condition } from "../../../engine/base/condition.js";
import { hasCode, ignore, LatchlogError, messageOf } from "../../../engine/base/errors.js";
import { backoffMs, retryPolicies } from "../../../engine/base/retry.js";
import { systemRuntime } from "../../../engine/base/system-runtime.js";
import { type Commit, type Head, headOf } from "../../../engine/log/commit.js";
import { readDeployment } from "../../../engine/log/deployment.js";
import type { PartitionLog } from "../../../engine/log/partition-log.js";
import type { JetStream } from "../../../engine/nats/jetstream.js";
import { isBreak, LogRange, logsOf } from "../read/log-range.js";
import type { AuditPage, PageQuery } from "../read/page.js";
import { IndexCorruptError, type IndexFile, isIndexCorrupt } from "./database.js";
import { IndexRows } from "./rows.js";
import { findPage } from "./search.js";

/** About the most in one transaction, for which a query has to wait. */
const entriesPerWrite = 4000;
/** While nobody asks, commits are gathered this long, so that a busy log costs few transactions. */
const gatherMs = 250;

type Problem = AuditPage["problems"][number];

interface Track {
  readonly log: PartitionLog;
  /** The last commit that is in the index. */
  head: Head | undefined;
  /** The last commit that is no longer in it. */
  base: Head | undefined;
  /** A moment at which the index had all of the partition. */
  levelAt: number;
  /** Why it is not being read. */
  problem: Problem | undefined;
  /** The log's last counter, and the state of its stream when that was read. */
  seen: { readonly counter: number; readonly state: string } | undefined;
}

interface Listeners {
  onProblem(problem: Problem): void;
  onSpoiled(cause: Error): void;
}

/** Keeps the index level with every partition of one log. A partition that is broken holds up no other. */
export class Indexer {
  private readonly rows: IndexRows;
  private readonly tracks = new Map<string, Track>();
  private readonly moved = new Condition(systemRuntime);
  private readonly asked = new Condition(systemRuntime);
  private asking = 0;
  private turns: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly js: JetStream,
    private readonly file: IndexFile,
    private readonly logId: string,
    private readonly listeners: Listeners,
  ) {
    this.rows = new IndexRows(file);
  }

  /** Takes up new groups, and notices a restore. */
  async refresh(): Promise<void> {
    this.file.assertInPlace();
    const deployment = await readDeployment(this.js);
    if (deployment.log !== this.logId) throw new IndexCorruptError("the log was restored or replaced");
    for (const log of logsOf(this.js, deployment)) {
      const { name } = log.partition;
      if (this.tracks.has(name)) continue;
      const head = this.rows.checkpoint(name);
      const track = { log, head, base: undefined, levelAt: 0, problem: undefined, seen: undefined };
      this.tracks.set(name, track);
      void this.keep(track);
    }
  }

  /** Waits, as long as the query allows, for what the log holds now. So a caller finds its own command. */
  async answer(query: PageQuery): Promise<AuditPage> {
    const askedAt = Date.now();
    const problems: Problem[] = [];
    const noting = (error: unknown): undefined => {
      if (isIndexCorrupt(error)) throw error;
      problems.push(problemOf(error));
    };
    await this.refresh().catch(noting);
    const tracks = [...this.tracks.values()];
    const ends = problems.length > 0 ? [] : await this.ends(tracks, noting);
    const lags = (): (number | undefined)[] =>
      tracks.map(({ head }, at) => {
        const end = ends[at];
        return end === undefined ? undefined : Math.max(0, end - (head?.counter ?? 0));
      });
    const isSettled = (): boolean =>
      lags().every((lag, at) => lag === undefined || tracks[at]?.problem || (lag === 0 && tracks[at]?.base));

    this.asking++;
    this.asked.notifyAll();
    await this.moved.until(isSettled, query.waitMs);
    this.asking--;

    const behind = lags();
    for (const [at, track] of tracks.entries()) {
      if (behind[at] === 0) track.levelAt = Math.max(track.levelAt, askedAt);
      if (track.problem) problems.push(track.problem);
    }
    const isKnown = tracks.length > 0 && !behind.includes(undefined);
    const levels = tracks.map(({ levelAt, head }) => Math.max(levelAt, head?.time ?? 0));
    return {
      ...findPage(this.file, query),
      behind: isKnown ? behind.reduce((sum: number, lag = 0) => sum + lag, 0) : null,
      completeBefore: tracks.length > 0 ? Math.min(askedAt, ...levels) : 0,
      trimmed: trimmedIn(tracks, query.since),
      problems: [...new Map(problems.map((problem) => [problem.message, problem])).values()],
    };
  }

  /** Each log's last counter. A last commit may be a megabyte, so it is read only if its stream has changed. */
  private ends(tracks: Track[], noting: (error: unknown) => undefined): Promise<(number | undefined)[]> {
    const states = new Map<string, Promise<string>>();
    const endOf = async (track: Track): Promise<number> => {
      const { log, head } = track;
      const { stream } = log.location;
      const asked =
        states.get(stream) ?? this.js.info(stream).then(({ state }) => `${state.last_seq} ${state.messages}`);
      states.set(stream, asked);
      const state = await asked;
      const counter = track.seen?.state === state ? track.seen.counter : ((await log.last())?.counter ?? 0);
      if (counter < (head?.counter ?? 0) && head) await assertHolds(log, head);
      track.seen = { counter, state };
      return counter;
    };
    return Promise.all(tracks.map((track) => endOf(track).catch(noting)));
  }

  private async keep(track: Track): Promise<void> {
    for (let failures = 0; ; failures++) {
      const before = track.head?.counter;
      const error = await this.follow(track).catch((thrown: unknown) => thrown);
      if (isIndexCorrupt(error)) return this.listeners.onSpoiled(error);
      if (track.head?.counter !== before) failures = 0;
      // Retention has overtaken the reading, which goes on from the new base.
      if (hasCode(error, "log_trimmed")) continue;
      const problem = problemOf(error);
      if (problem.message !== track.problem?.message) this.listeners.onProblem(problem);
      track.problem = problem;
      this.moved.notifyAll();
      // To find a break again may take reading the whole partition.
      await systemRuntime.sleep(
        isBreak(error) ? 60_000 : backoffMs(systemRuntime, retryPolicies.backgroundRead, failures),
      );
    }
  }

  private async follow(track: Track): Promise<never> {
    const { log, head } = track;
    const span = await LogRange.open(log);
    const { start } = span;
    const resumes = head !== undefined && head.counter > start.counter;
    if (resumes) await assertHolds(log, head);
    else track.head = start;
    await this.trim(track, start);
    track.problem = undefined;
    const reader = log.read(resumes ? head : start);
    try {
      for await (const batch of span.readWith(reader)) await this.add(track, batch);
      for (;;) {
        const batch = await reader.next().catch(async (error: unknown) => {
          throw await span.explained(error, reader);
        });
        await this.add(track, batch);
        if (batch.length > 0 && reader.source.pending === 0 && this.asking === 0)
          await this.asked.wait(gatherMs);
      }
    } finally {
      reader.close();
    }
  }

  private async add(track: Track, commits: readonly Commit[]): Promise<void> {
    const base = commits.at(-1)?.marks.base?.at;
    // First, so that no answer that counts a commit holds entries which that commit has trimmed.
    if (base && base.counter > (track.base?.counter ?? 0)) await this.trim(track, base);
    let [from, entries] = [0, 0];
    for (const [at, commit] of commits.entries()) {
      entries += commit.entries.length;
      if (entries < entriesPerWrite && at < commits.length - 1) continue;
      const kept = commits.slice(from, at + 1);
      await this.inTurn(() => this.rows.add(kept, track.base?.counter ?? 0));
      [from, entries, track.head] = [at + 1, 0, headOf(commit)];
      this.moved.notifyAll();
    }
  }

  private async trim(track: Track, base: Head): Promise<void> {
    for (let done = base.counter === 0; !done; ) {
      done = await this.inTurn(() => this.rows.trim(track.log.partition.name, base));
    }
    track.base = base;
    this.moved.notifyAll();
  }

  /** One write to a turn of the event loop, so that queries are heard between them. */
  private inTurn<T>(write: () => T): Promise<T> {
    const written = this.turns.then(() => nextTurn()).then(write);
    this.turns = written.catch(ignore);
    return written;
  }
}

/** It may not, after its end was cut off or an older copy of the NATS store was put back. */
async function assertHolds(log: PartitionLog, head: Head): Promise<void> {
  if ((await log.at(head.seq))?.hash === head.hash) return;
  throw new IndexCorruptError(`the log no longer holds ${log.positionOf(head.counter)}, which was indexed`);
}

function trimmedIn(tracks: readonly Track[], since = 0): AuditPage["trimmed"] {
  const trimmed = new Map<string, number>();
  for (const { log, base } of tracks) {
    const { group } = log.partition;
    if (base?.counter && base.time >= since) trimmed.set(group, Math.max(base.time, trimmed.get(group) ?? 0));
  }
  return Object.fromEntries(trimmed);
}

export function problemOf(error: unknown): Problem {
  return { code: error instanceof LatchlogError ? error.code : "unavailable", message: messageOf(error) };
}
