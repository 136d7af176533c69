import type { Runtime } from "../base/runtime.js";
import type { HostKeys } from "../keyring/keyring.js";
import type { Vaults } from "../keyring/vaults.js";
import type { Deployment } from "../log/deployment.js";
import type { Reaction } from "../model/reaction.js";
import type { Registry } from "../model/registry.js";
import type { JetStream } from "../nats/jetstream.js";
import type { Partition } from "../routing/layout.js";
import type { Router } from "../routing/router.js";
import type { RoutedCommand } from "../state/context.js";
import type { HostClock } from "./host-clock.js";
import type { PartitionRpc } from "./partition-rpc.js";

/** The part of pino's interface that a host uses. */
export type Logger = Record<"info" | "warn" | "error", (fields: object, message: string) => void>;

/** Says whether a caller may send a command. It returns undefined while the host's copy of the grants is stale. */
export type Authorize = (
  caller: string,
  tenant: string,
  actor: string,
  command: string,
) => boolean | undefined;

/** Receives measurements from the host. The host calls these methods on its hot path, so each must be cheap. */
export interface HostMetrics {
  /** `outcome` is `ok` or an error code. The duration starts when the command reached its partition. */
  answered(command: RoutedCommand, outcome: string, durationMs: number, result: unknown): void;
  /** The command's key was found in an earlier shard generation. */
  foundInEarlierGeneration(command: RoutedCommand): void;
  committed(partition: Partition, bytes: number, entries: number, durationMs: number): void;
  tookOver(partition: Partition): void;
  /** A follower's lease expired without the follower releasing it. */
  leaseLapsed(projection: string): void;
}

/** The dependencies that all parts of one host share. */
export interface HostContext {
  readonly js: JetStream;
  readonly runtime: Runtime;
  readonly deployment: Deployment;
  readonly keys: HostKeys;
  readonly registry: Registry;
  readonly reactions: readonly Reaction[];
  readonly router: Router;
  readonly partitionRpc: PartitionRpc;
  readonly vaults: Vaults;
  readonly clock: HostClock;
  readonly logger: Logger;
  readonly authorize: Authorize;
  /** A partition's log must grow by at least this much between two snapshots. */
  readonly snapshotAfterBytes: number;
  /** Whether this host keeps the state of the partitions for which it ranks second. */
  readonly standby: boolean;
  /** How many commands the host has rejected without a log entry, by error code. */
  readonly rejections: Map<string, number>;
  readonly metrics: HostMetrics;
}

/** Counts one rejection, and returns the new total for its code. */
export function countRejection({ rejections }: HostContext, code: string): number {
  const count = (rejections.get(code) ?? 0) + 1;
  rejections.set(code, count);
  return count;
}
