import { LatchlogError, messageOf } from "../base/errors.js";
import type { Commit, CommitCheckpoints, Head, SnapshotRef } from "../log/commit.js";
import type { PartitionLog } from "../log/partition-log.js";
import type { SnapshotSink } from "../log/snapshot.js";
import { copyOf } from "../model/isolation.js";
import type { Fold, Projection } from "../model/projection.js";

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

/** A projection's model, and the way that images and commits get into it. */
export class Projector {
  readonly model: unknown;
  private readonly folds: Map<string, Fold>;
  /** For each partition, the last commit at which a clock reset voided its one-time values. */
  private readonly voidedAt = new Map<string, number>();

  constructor(
    private readonly projection: Projection,
    /** Undefined for all tenants. */
    private readonly tenant: string | undefined,
  ) {
    this.model = projection.initial();
    this.folds = new Map(projection.folds.map((fold) => [fold.actor.name, fold]));
  }

  /** Call it before anything of a partition is applied, with the checkpoints of its last commit. */
  begin(log: PartitionLog, checkpoints: CommitCheckpoints | undefined): void {
    this.voidedAt.set(log.partition.name, checkpoints?.clockReset?.voidedAt ?? 0);
  }

  seedsFrom(log: PartitionLog, snapshot: SnapshotRef): SnapshotSink {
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

  /** Applies a whole commit with no pause, so that no read sees a part. Its events are added to `changes`. */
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
            // The model may keep the data, so a subscriber gets a copy.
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

  /** Whether a later restore or clock reset has voided the one-time values as they were at this commit. */
  private isVoided({ deployment, partition }: PartitionLog, { log, counter }: Head): boolean {
    // A reset's own snapshot is taken at the commit before it, and already shows its effect.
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
