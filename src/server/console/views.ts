// The types of the console API's responses. This file imports nothing, because the browser project also compiles it.

export interface ErrorView {
  readonly code: string;
  readonly message: string;
}

export interface DeploymentView {
  readonly namespace: string;
  /** The host that serves the page. */
  readonly host: string;
  readonly actors: readonly ActorView[];
}

export interface ActorView {
  readonly name: string;
  readonly per: "key" | "tenant" | "shard";
  readonly commands: readonly string[];
}

export interface OverviewView {
  readonly replicas: number;
  readonly hosts: readonly HostView[];
  readonly partitions: readonly PartitionView[];
  /** The number of queued messages that have not been routed to a partition yet. */
  readonly intake: number;
  readonly followers: readonly FollowerView[];
  readonly traffic: TrafficView;
}

export interface HostView {
  readonly id: string;
  readonly region?: string | undefined;
  readonly startedAt: number;
  readonly leaving: boolean;
  readonly partitions: number;
  readonly problem?: string | undefined;
}

export interface PartitionView {
  readonly name: string;
  readonly owner?: string | undefined;
  readonly standby?: { readonly host: string; readonly lag: number } | undefined;
  readonly epoch?: number | undefined;
  readonly commits?: number | undefined;
  readonly rows?: number | undefined;
  readonly queued?: number | undefined;
  readonly problem?: string | undefined;
}

export interface FollowerView {
  readonly caller: string;
  readonly projection: string;
  readonly lag: number;
  readonly expiresInMs: number;
}

/** Traffic, summed over the hosts that reported. */
export interface TrafficView {
  /** Each host's recent commands per second, by host ID. */
  readonly hosts: Readonly<Record<string, number>>;
  /** The average per second over the last few seconds. */
  readonly recent: Load;
  /** One item for each second, oldest first. The list starts no earlier than the oldest host did. */
  readonly seconds: readonly (Load & { readonly time: number })[];
  readonly shards: readonly ShardRow[];
  /** The number of commands to shards that `shards` does not list. */
  readonly otherShardCommands: number;
}

export interface Load {
  readonly commands: number;
  readonly refused: number;
  /** Undefined if there were no commands. */
  readonly p50Ms?: number | undefined;
  readonly p99Ms?: number | undefined;
}

/** The command counts for one actor, tenant and generation. `cells` is indexed by shard. */
export interface ShardRow {
  readonly tenant: string;
  readonly actor: string;
  readonly generation: number;
  readonly cells: readonly { readonly region?: string | undefined; readonly commands: number }[];
}

export type VerificationView =
  | { readonly state: "none" }
  | { readonly state: "running"; readonly startedAt: number; readonly done: number; readonly total: number }
  | ({ readonly startedAt: number } & Verdict);

export type Verdict =
  | {
      readonly state: "sound";
      readonly commits: number;
      readonly entries: number;
      readonly partitions: number;
    }
  | { readonly state: "damaged"; readonly faults: readonly ErrorView[] }
  | { readonly state: "unfinished"; readonly problem: ErrorView };

export interface ChartView {
  readonly initial: string;
  readonly states: readonly {
    readonly name: string;
    readonly exits: readonly { readonly event: string; readonly to: string }[];
  }[];
}

export interface HistoryView {
  readonly chart: ChartView;
  /**
   * The key's current status. It comes from the partition's owner if possible, and otherwise from the latest
   * events.
   */
  readonly current?: { readonly status: string; readonly by: "owner" | "events" } | undefined;
  /** Newest first. */
  readonly steps: readonly StepView[];
  readonly next?: string | undefined;
  /** The reasons why steps may be missing. */
  readonly gaps: readonly string[];
  /** The error that prevented the steps from being read. */
  readonly problem?: ErrorView | undefined;
}

export interface StepView {
  readonly time: number;
  readonly position: string;
  readonly action: string;
  readonly caller: string;
  readonly error?: ErrorView | undefined;
  /** The entry's events that belong to this key. */
  readonly events: readonly { readonly type: string; readonly data: unknown }[];
  /** The status after these events, if they and the earlier events on the page determine it. */
  readonly status?: string | undefined;
}

export interface KeysView {
  readonly keys: readonly KeyView[];
  readonly next?: string | undefined;
}

export interface KeyView {
  readonly id: string;
  readonly name: string;
  readonly standing: "active" | "disabled" | "revoked" | "expired";
  readonly scopes: readonly string[];
  readonly prefix?: string | undefined;
  readonly owner?: string | undefined;
  readonly createdAt: number;
  readonly expiresAt?: number | undefined;
  readonly lastUsedAt?: number | undefined;
}

/** The part of the response of `GET /admin/audit` that the pages use. */
export interface AuditView {
  readonly items: readonly EntryView[];
  readonly next?: string | undefined;
  readonly behind: number | null;
  readonly trimmed: Readonly<Record<string, number>>;
  readonly problems: readonly ErrorView[];
}

export interface EntryView {
  readonly id: string;
  readonly time: number;
  readonly position: string;
  readonly tenant: string;
  readonly caller: string;
  readonly action: string;
  readonly correlationId?: string | undefined;
  readonly issuer?: string | undefined;
  readonly subject?: string | undefined;
  readonly key?: string | undefined;
  readonly errorCode?: string | undefined;
  readonly metadata?: Readonly<Record<string, unknown>> | undefined;
}
