export interface BackupProgress {
  readonly step: "copying" | "checking" | "restoring";
  /** Commits while copying, and bytes of the file otherwise. */
  readonly done: number;
  readonly total: number;
}

export interface BackupWatch {
  /** Called often: for each frame or batch. */
  readonly onProgress?: ((progress: BackupProgress) => void) | undefined;
  readonly signal?: AbortSignal | undefined;
}

/** What a backup holds. */
export interface Summary {
  readonly namespace: string;
  readonly log: string;
  /** By NATS's clock. Every command that was answered before this is in the backup. */
  readonly takenAt: number;
  readonly partitions: number;
  readonly commits: number;
  readonly keys: number;
  readonly bytes: number;
  /** The queues (a partition's name, or `intake`) that held commands which no host had applied. */
  readonly unapplied: readonly string[];
}
