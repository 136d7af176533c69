import { LatchlogError } from "../engine/base/errors.js";
import type { Freshness, Projection, Reads } from "../engine/model/projection.js";
import type { TableSnapshot } from "../engine/state/store.js";
import type { InMemoryHost, TimedEntry } from "./in-memory-host.js";
import { asJson } from "./story.js";

/** A scenario's state at one moment, and the number of entries in its log at that moment. */
export interface Snapshot {
  readonly tables: readonly TableSnapshot[];
  readonly entries: number;
}

export interface ProjectOptions {
  /** The tenant to follow. Default: `default`. */
  readonly tenant?: string;
  readonly allTenants?: boolean;
  /** Seeds the projection from a snapshot, and folds only the events after it. */
  readonly from?: Snapshot;
  /** Return false to simulate a stale follower. By default the follower is always fresh. */
  isFresh?(): boolean;
}

/** Builds a projection from the events so far. Later events are applied only when a read calls `catchUp`. */
export function project<R extends Reads, Model>(
  host: InMemoryHost,
  projection: Projection<R, Model>,
  { tenant = "default", allTenants = false, from, isFresh = () => true }: ProjectOptions,
): R {
  const model = projection.initial();
  const folds = new Map(projection.folds.map((fold) => [fold.actor.name, fold]));
  const isFollowed = (each: { tenant: string }): boolean => allTenants || each.tenant === tenant;

  function seed({ actor, tenant, rows }: TableSnapshot): void {
    const fold = folds.get(actor.name);
    if (fold === undefined) return;
    if (fold.seed === undefined) {
      throw new LatchlogError("invalid_definition", `${projection.name} has no seed for ${actor.name}`);
    }
    for (const { key, value, expiresAt } of rows) fold.seed(model, asJson(value), { tenant, key, expiresAt });
  }

  function apply({ events, time, tenant, ...entry }: TimedEntry): void {
    for (const { actor = entry.actor, key = entry.key ?? "", type, v, data } of events) {
      const fold = folds.get(actor);
      fold?.on[type]?.(model, fold.actor.vocabulary.upcast(type, v, asJson(data)), { time, tenant, key });
    }
  }

  let applied = from?.entries ?? 0;
  function catchUp(): void {
    host.entries.slice(applied).filter(isFollowed).forEach(apply);
    applied = host.entries.length;
  }

  const freshness: Freshness = {
    tenant: allTenants ? undefined : tenant,
    isFresh,
    assertFresh() {
      if (!isFresh()) throw new LatchlogError("stale", `${projection.name} is out of touch with the log`);
    },
    async catchUp() {
      freshness.assertFresh();
      catchUp();
    },
    now: () => host.now,
  };
  from?.tables.filter(isFollowed).forEach(seed);
  catchUp();
  return projection.reads(model, freshness);
}
