import { assign, type SnapshotFrom, setup } from "xstate";

export type FollowerEvent =
  /** A lease renewal has finished. It has not always extended the lease. */
  | { readonly type: "renewalFinished" }
  | { readonly type: "leaseExpired" }
  /** Something failed that a later renewal or rebuild may fix. */
  | { readonly type: "failed"; readonly error: Error }
  /** Something failed that needs an operator, such as a fold that throws or a damaged commit. */
  | { readonly type: "failedPermanently"; readonly error: Error }
  /** A renewal has succeeded with a working replica, so the last error no longer applies. */
  | { readonly type: "recovered" }
  | { readonly type: "rebuildStarted" }
  | { readonly type: "replicaSwapped" }
  /** A rebuild has ended, whether it succeeded or failed. */
  | { readonly type: "rebuildEnded" }
  | { readonly type: "close" };

interface FollowerContext {
  readonly error: Error | undefined;
  readonly rebuilds: number;
}

const types: { context?: FollowerContext; events?: FollowerEvent; tags?: "running" | "rebuilding" } = {};

const whileRunning = {
  failed: { actions: "recordError" },
  failedPermanently: { target: "stopped", actions: ["recordError", "releaseLease"] },
  recovered: { actions: "clearError" },
  close: "closed",
} as const;

const liveIfLeaseIsHeld = [{ guard: "holdsLease", target: "live" }, { target: "stale" }] as const;

/**
 * The states of a follower's connection to the log.
 *
 * A follower renews its lease and answers reads only in the states that are tagged `running`. Each read also
 * checks the lease against the clock, because a paused process learns late that its lease has expired.
 */
export const followerMachine = setup({
  types,
  // `Follower` provides `holdsLease` and `releaseLease`.
  guards: { holdsLease: (): boolean => false },
  actions: {
    releaseLease: () => {},
    recordError: assign({ error: ({ event }) => ("error" in event ? event.error : undefined) }),
    clearError: assign({ error: undefined }),
    countRebuild: assign({ rebuilds: ({ context }) => context.rebuilds + 1 }),
  },
}).createMachine({
  id: "follower",
  context: { error: undefined, rebuilds: 0 },
  initial: "starting",
  states: {
    starting: {
      description: "The follower has built its read model, and is acquiring its first lease.",
      tags: "running",
      on: { ...whileRunning, renewalFinished: liveIfLeaseIsHeld },
    },
    live: {
      description: "The follower holds its lease, and answers reads.",
      tags: "running",
      on: { ...whileRunning, leaseExpired: "stale", rebuildStarted: "rebuilding" },
    },
    stale: {
      description: "The lease has expired. Reads fail until a renewal succeeds, unless `serveStale` is set.",
      tags: "running",
      on: {
        ...whileRunning,
        renewalFinished: { guard: "holdsLease", target: "live" },
        rebuildStarted: "rebuilding",
      },
    },
    rebuilding: {
      description: "A new read model is being built. The old one answers reads while the lease is held.",
      tags: ["running", "rebuilding"],
      on: {
        ...whileRunning,
        failedPermanently: { ...whileRunning.failedPermanently, target: "restarting" },
        replicaSwapped: { actions: "countRebuild" },
        rebuildEnded: liveIfLeaseIsHeld,
      },
    },
    stopped: {
      description: "An error needs an operator. The follower has released its lease, and reads fail.",
      on: { rebuildStarted: "restarting", close: "closed" },
    },
    restarting: {
      description: "A stopped follower is building a new read model. Reads fail until that is ready.",
      tags: "rebuilding",
      on: {
        replicaSwapped: { target: "rebuilding", actions: "countRebuild" },
        rebuildEnded: "stopped",
        close: "closed",
      },
    },
    closed: { description: "The application has closed the follower.", type: "final" },
  },
});

export type FollowerPhase = SnapshotFrom<typeof followerMachine>["value"];
