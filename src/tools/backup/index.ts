export { type BackupOptions, backUp } from "./backup.js";
export type { BackupProgress, BackupSummary } from "./progress.js";
export {
  applyRestore,
  checkBackup,
  planRestore,
  type Restored,
  type RestoreOptions,
  restore,
} from "./restore.js";
