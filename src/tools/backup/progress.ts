export interface BackupProgress {
  readonly step: "copying" | "checking" | "restoring";
  /** Counts commits while copying, and bytes of the file in the other steps. */
  readonly done: number;
  readonly total: number;
}

export interface BackupWatch {
  /** Called for every frame or batch. */
  readonly onProgress?: ((progress: BackupProgress) => void) | undefined;
  readonly signal?: AbortSignal | undefined;
}

/** What a backup holds. */
export interface BackupSummary {
  readonly namespace: string;
  readonly log: string;
  /** The time by NATS's clock. The backup includes every command that was answered before this time. */
  readonly takenAt: number;
  readonly partitions: number;
  readonly commits: number;
  readonly keys: number;
  readonly bytes: number;
  /** The queues that still held unapplied commands. Each is a partition's name, or `intake`. */
  readonly unapplied: readonly string[];
}
