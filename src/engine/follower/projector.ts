import { LatchlogError, messageOf } from "../base/errors.js";
import type { Commit, CommitCheckpoints, Head, SnapshotRef } from "../log/commit.js";
import type { PartitionLog } from "../log/partition-log.js";
import type { SnapshotSink } from "../log/snapshot.js";
import type { Fold, Projection } from "../model/projection.js";
import { copyOf } from "../model/user-code/copy.js";

/** One event that a follower has applied. */
export interface Change {
  readonly tenant: string;
  readonly actor: string;
  readonly key: string;
  readonly type: string;
  readonly data: unknown;
  readonly time: number;
  readonly position: string;
}

/** Holds a projection's read model, and applies snapshots and commits to it. */
export class Projector {
  readonly model: unknown;
  private readonly folds: Map<string, Fold>;
  /** For each partition, the counter of the last commit at which a clock reset invalidated its one-time values. */
  private readonly voidedAt = new Map<string, number>();

  constructor(
    private readonly projection: Projection,
    /** The tenant to follow, or undefined to follow all tenants. */
    private readonly tenant: string | undefined,
  ) {
    this.model = projection.initial();
    this.folds = new Map(projection.folds.map((fold) => [fold.actor.name, fold]));
  }

  /**
   * Prepares for a partition. Call it with the last commit's checkpoints, before applying anything from that
   * partition.
   */
  beginPartition(log: PartitionLog, checkpoints: CommitCheckpoints | undefined): void {
    this.voidedAt.set(log.partition.name, checkpoints?.clockReset?.voidedAt ?? 0);
  }

  /** Returns a sink that passes each state in a snapshot to the `seed` function of its actor's fold. */
  snapshotSink(log: PartitionLog, snapshot: SnapshotRef): SnapshotSink {
    return ({ actor, tenant }) => {
      const fold = this.foldOf(actor, tenant, this.isVoided(log, snapshot.at));
      return (
        fold && {
          actor: fold.actor,
          put: ({ key, value, expiresAt }) => {
            try {
              fold.seed?.(this.model, value, { tenant, key, expiresAt });
            } catch (cause) {
              throw this.stoppedError(log.positionOf(snapshot.at.counter), `a state of ${actor}`, cause);
            }
          },
        }
      );
    };
  }

  /**
   * Applies a whole commit synchronously, so that no read sees part of it. It also appends the events to `changes`.
   */
  apply(log: PartitionLog, commit: Commit, changes: Change[] | undefined): void {
    const { time } = commit;
    const isVoided = this.isVoided(log, commit);
    for (const entry of commit.entries) {
      const { tenant } = entry;
      for (const event of entry.events) {
        const actor = event.actor ?? entry.actor;
        const fold = this.foldOf(actor, tenant, isVoided);
        if (fold === undefined) continue;
        const { type } = event;
        const key = event.key ?? entry.key ?? "";
        try {
          const data = fold.actor.vocabulary.upcast(type, event.v, event.data);
          if (changes !== undefined) {
            // Give subscribers a copy of the data, because the model may keep the original.
            const position = log.positionOf(commit.counter);
            changes.push({ tenant, actor, key, type, data: copyOf(data), time, position });
          }
          fold.on[type]?.(this.model, data, { time, tenant, key });
        } catch (cause) {
          throw this.stoppedError(log.positionOf(commit.counter), `${actor}.${type}`, cause);
        }
      }
    }
  }

  /** Whether a restore or a clock reset after this commit has invalidated the one-time values that existed at it. */
  private isVoided({ deployment, partition }: PartitionLog, { log, counter }: Head): boolean {
    // Add 1 to exempt the snapshot that a clock reset writes. That snapshot is labelled with the commit before the
    // reset, but already includes the reset's effect.
    return log !== deployment.log || counter + 1 < (this.voidedAt.get(partition.name) ?? 0);
  }

  private foldOf(actor: string, tenant: string, isVoided: boolean): Fold | undefined {
    if (this.tenant !== undefined && tenant !== this.tenant) return undefined;
    const fold = this.folds.get(actor);
    return isVoided && fold?.actor.voidOnRestore ? undefined : fold;
  }

  private stoppedError(position: string, what: string, cause: unknown): LatchlogError {
    const problem = `${this.projection.name} stopped at ${position}, on ${what}: ${messageOf(cause)}`;
    return new LatchlogError("projection_stopped", problem, { cause });
  }
}
