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

/** Whether a caller may send a command; undefined while that cannot be known. */
export type Authorize = (
  caller: string,
  tenant: string,
  actor: string,
  command: string,
) => boolean | undefined;

/** Told of what a host does, on its hot path: each of these must be cheap. */
export interface HostMetrics {
  /** `outcome` is `ok` or a refusal's code. The time runs from the command's arrival at its partition. */
  answered(order: RoutedCommand, outcome: string, durationMs: number, result: unknown): void;
  /** An earlier generation held the command's key. */
  foundInEarlierGeneration(order: RoutedCommand): void;
  committed(partition: Partition, bytes: number, entries: number, durationMs: number): void;
  tookOver(partition: Partition): void;
  /** A follower's lease ran out, rather than being given up. */
  leaseLapsed(projection: string): void;
}

/** What the parts of one host share. They take it as `host`, and never see the `Host` itself. */
export interface HostContext {
  readonly js: JetStream;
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
  /** The least that a log grows between snapshots. */
  readonly snapshotAfterBytes: number;
  /** Commands turned away without an entry, by code. */
  readonly turnedAway: Map<string, number>;
  readonly metrics: HostMetrics;
}

export function countRejection({ turnedAway }: HostContext, code: string): number {
  const count = (turnedAway.get(code) ?? 0) + 1;
  turnedAway.set(code, count);
  return count;
}
