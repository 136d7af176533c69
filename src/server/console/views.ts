// What the console's routes give its pages. It imports nothing, since the browser's build reads it too.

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
  /** Queued messages that have yet to be routed. */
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

/** The sum over the hosts that reported. */
export interface TrafficView {
  /** Each one's commands a second, of late. */
  readonly hosts: Readonly<Record<string, number>>;
  /** The last few seconds as one, by the second. */
  readonly recent: Load;
  /** Oldest first, and none from before the oldest of the hosts started. */
  readonly seconds: readonly (Load & { readonly time: number })[];
  readonly shards: readonly ShardRow[];
  /** Commands to shards that are in none of the rows. */
  readonly otherShardCommands: number;
}

export interface Load {
  readonly commands: number;
  readonly refused: number;
  /** Not set where there was no command. */
  readonly p50Ms?: number | undefined;
  readonly p99Ms?: number | undefined;
}

/** One generation's shards of one actor and tenant, by index. */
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
  /** By its owner's word where that shows a status, and else by its last events. */
  readonly current?: { readonly status: string; readonly by: "owner" | "events" } | undefined;
  /** Newest first. */
  readonly steps: readonly StepView[];
  readonly next?: string | undefined;
  /** Why there may be steps that are not here. */
  readonly gaps: readonly string[];
  /** Why there are none. */
  readonly problem?: ErrorView | undefined;
}

export interface StepView {
  readonly time: number;
  readonly position: string;
  readonly action: string;
  readonly caller: string;
  readonly error?: ErrorView | undefined;
  /** Those of this key alone. */
  readonly events: readonly { readonly type: string; readonly data: unknown }[];
  /** The status that they led to, if they and the ones before them leave no doubt. */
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

/** What the pages read of an answer of `GET /admin/audit`. */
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
