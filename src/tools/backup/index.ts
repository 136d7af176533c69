export { type BackupOptions, backUp } from "./backup.js";
export type { Progress, Summary } from "./progress.js";
export { checkBackup, type Restored, type RestoreOptions, restore } from "./restore.js";
