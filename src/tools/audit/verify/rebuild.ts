import { builtInActors } from "../../../actors/index.js";
import { LatchlogError } from "../../../engine/base/errors.js";
import { Projector } from "../../../engine/follower/projector.js";
import { compactionSnapshotOf, readSnapshot } from "../../../engine/log/snapshot.js";
import type { Projection } from "../../../engine/model/projection.js";
import { Registry } from "../../../engine/model/registry.js";
import type { Actor } from "../../../engine/model/types.js";
import { copyOf } from "../../../engine/model/user-code/copy.js";
import type { Connection } from "../../../engine/protocol/connection.js";
import type { LogRange, OnProgress } from "../read/log-range.js";
import { openLogRanges, ReplayedState, type Scope } from "../read/replayed-state.js";
import { compareModels } from "./model-diff.js";
import { SnapshotCheck, type SnapshotReport } from "./snapshot-check.js";

export interface RebuildQuery {
  readonly projection: Projection;
  /** Custom actors, in addition to the built-in ones and those that the projection folds. */
  readonly actors: readonly Actor[];
  /** Undefined for all tenants. */
  readonly tenant: string | undefined;
}

export interface RebuiltPartition {
  readonly partition: string;
  /** The counter of the compaction snapshot from which the replay started, if the log is trimmed. */
  readonly base: number | undefined;
  readonly commits: number;
  readonly snapshot: SnapshotReport;
}

export interface Rebuilt {
  readonly projection: string;
  /** False if a snapshot disagrees with the log, or if the two read models differ. */
  readonly agrees: boolean;
  readonly commits: number;
  /** The number of events in those commits, for all actors. */
  readonly events: number;
  readonly elapsedMs: number;
  readonly partitions: readonly RebuiltPartition[];
  /** Compares the read model that a follower would build from snapshots with the one built from the log. */
  readonly model: { readonly verdict: "the same" | "different" | "not compared"; readonly why?: string };
}

/** Rebuilds a projection from the log, and checks the snapshots against the same replay. It writes nothing. */
export async function rebuild(
  connection: Connection,
  query: RebuildQuery,
  onProgress: OnProgress,
): Promise<Rebuilt> {
  const startedAt = performance.now();
  const { projection, tenant } = query;
  const folded = projection.folds.map(({ actor }) => actor);
  // Deduplicate actors by name, because the projection's module may have its own copy of a built-in actor.
  const actors = new Map([...builtInActors, ...query.actors, ...folded].map((actor) => [actor.name, actor]));
  const ranges: LogRange[] = [];
  for (const group of new Map(folded.map((actor) => [actor.group.name, actor.group])).values()) {
    const opened = await openLogRanges(connection, group, (router) =>
      tenant === undefined ? router.partitionsOf(group) : router.partitionsOfTenant(group, tenant),
    );
    ranges.push(...opened);
  }
  const total = ranges.reduce((sum, { commitCount }) => sum + commitCount, 0);
  const scope = { registry: new Registry(actors.values()), tenant };
  const run = new ProjectionRebuild(projection, scope, (done) => onProgress(done, total));
  const partitions: RebuiltPartition[] = [];
  for (const range of ranges) partitions.push(await run.replayPartition(range));
  const model = run.compare();
  return {
    projection: projection.name,
    agrees:
      model.verdict !== "different" && partitions.every(({ snapshot }) => snapshot.verdict !== "disagrees"),
    commits: run.commits,
    events: run.events,
    elapsedMs: Math.round(performance.now() - startedAt),
    partitions,
    model,
  };
}

/**
 * Builds two read models in one pass over each partition. One is folded from the log, and the other starts
 * from snapshots.
 */
class ProjectionRebuild {
  commits = 0;
  events = 0;
  private readonly fromLog: Projector;
  private readonly fromSnapshots: Projector;
  private usedSnapshot = false;

  constructor(
    private readonly projection: Projection,
    private readonly scope: Scope,
    private readonly onCommit: (done: number) => void,
  ) {
    this.fromLog = new Projector(projection, scope.tenant);
    this.fromSnapshots = new Projector(projection, scope.tenant);
  }

  async replayPartition(range: LogRange): Promise<RebuiltPartition> {
    const { log } = range;
    for (const projector of [this.fromLog, this.fromSnapshots])
      projector.beginPartition(log, range.checkpoints);
    const loaded = await SnapshotCheck.load(range, this.scope);
    const snapshot = loaded instanceof SnapshotCheck ? loaded : undefined;
    const seededTo = await this.seed(range, snapshot);
    const replayedState = await ReplayedState.begin(range, this.scope);
    const snapshotAt = snapshot?.ref.at.counter ?? 0;
    const before = this.commits;
    for await (const commit of range.commits()) {
      if (commit.counter <= snapshotAt) replayedState.apply(commit);
      // A fold may change the data that it is given, so each model gets its own.
      const copy = (): typeof commit => ({ ...commit, entries: copyOf(commit.entries) });
      this.fromLog.apply(log, copy(), undefined);
      if (commit.counter > seededTo) this.fromSnapshots.apply(log, copy(), undefined);
      for (const { events } of commit.entries) this.events += events.length;
      this.onCommit(++this.commits);
    }
    return {
      partition: log.partition.name,
      base: range.checkpoints.base?.at.counter,
      commits: this.commits - before,
      snapshot: loaded instanceof SnapshotCheck ? loaded.compareWith(replayedState) : loaded,
    };
  }

  compare(): Rebuilt["model"] {
    if (!this.usedSnapshot) {
      return { verdict: "not compared", why: "a follower would start it from no snapshot" };
    }
    const { difference, opaque } = compareModels(this.fromLog.model, this.fromSnapshots.model);
    if (difference === undefined) {
      return opaque
        ? { verdict: "not compared", why: "a part of its model cannot be seen" }
        : { verdict: "the same" };
    }
    if (this.projection.folds.some(({ actor }) => actor.expiresAt !== undefined || actor.per === "shard")) {
      return { verdict: "not compared", why: "it may still hold expired states, which snapshots leave out" };
    }
    return { verdict: "different", why: `see ${difference}` };
  }

  /**
   * Seeds both read models as a follower would. Returns the counter of the last commit that `fromSnapshots`
   * then includes.
   */
  private async seed(
    { log, checkpoints, start }: LogRange,
    snapshot: SnapshotCheck | undefined,
  ): Promise<number> {
    const { group } = log.partition;
    const unseeded = this.projection.folds.find(({ actor, seed }) => actor.group.name === group && !seed);
    const base = compactionSnapshotOf(checkpoints);
    if (base && unseeded) {
      const problem = `the log of "${group}" is trimmed, so ${this.projection.name} must start from its base`;
      const remedy = `give its fold of ${unseeded.actor.name} a \`seed\``;
      throw new LatchlogError("invalid_definition", `${problem}; ${remedy}`);
    }
    if (base) await readSnapshot(log, base, this.fromLog.snapshotSink(log, base.ref));
    if (snapshot === undefined || unseeded) {
      if (base) await readSnapshot(log, base, this.fromSnapshots.snapshotSink(log, base.ref));
      return start.counter;
    }
    snapshot.copyInto(this.fromSnapshots.snapshotSink(log, snapshot.ref));
    this.usedSnapshot = true;
    return snapshot.ref.at.counter;
  }
}
