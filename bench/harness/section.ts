import type { Workspace } from "./workspace.js";

export interface Settings {
  systems: string[];
  rounds: number;
  seconds: number;
  /** API keys in the `keys` section. The other sections' sizes are fractions of it. */
  keys: number;
  /** A folder for CPU profiles. */
  cpuProf?: string;
}

export interface Measurements {
  /** By row, then column. A target names a figure as `section.row.column`. */
  figures: Record<string, Record<string, number>>;
  /** By row: its versions and settings. */
  notes?: Record<string, string>;
  /** By row: why it was not measured, and the command that installs what is missing. */
  skipped?: Record<string, string>;
}

/** One table of the report. A section that finds a wrong answer throws, which fails the run. */
export interface Section {
  name: string;
  title: string;
  /** The heading of each column, with its unit. */
  columns: Record<string, string>;
  /** The heading of each row. Default: the row's name. */
  rows?: Record<string, string>;
  /** The workspace is closed afterwards, with every process started in it. */
  run(settings: Settings, workspace: Workspace): Promise<Measurements>;
}

/** Writes to standard error, because standard output is reserved for the report. */
export function progress(line: string): void {
  console.error(line);
}
