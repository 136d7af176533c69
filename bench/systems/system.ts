import { hash } from "node:crypto";
import type { Workspace } from "../harness/workspace.js";

/**
 * The work, the same for every system: each of `keyCount` tokens has a counter and a verifier. A change adds one to
 * the counter, replaces the verifier, and records who did so and when; it is answered once all of that is on disk.
 */
export interface System {
  /** Starts the servers and creates the tokens, each with its counter at 0. May throw `Unavailable`. */
  start(workspace: Workspace): Promise<RunningSystem>;
}

export interface RunningSystem {
  /** Versions and settings, for the report. */
  description: string;
  change(keyIndex: number): Promise<unknown>;
  /** Fetches one value. A system implements this if its read latency is a baseline for a target. */
  read?(keyIndex: number): Promise<unknown>;
  /** Profiles the host and this process during `work`, and saves the profiles in files that begin with `prefix`. */
  profile?(prefix: string, work: () => Promise<unknown>): Promise<void>;
  /** Figures from inside the system, for the `acknowledged` changes since the last call. */
  details?(acknowledged: number): Promise<Record<string, number>>;
  /** What the system occupies, after all the `acknowledged` changes. */
  footprint?(acknowledged: number): Promise<Record<string, number>>;
  /** Asks the server for the sum of the counters and the number of changes on record. */
  stored(): Promise<Stored>;
  /** Closes the client. The workspace stops the servers. */
  stop(): Promise<unknown>;
}

export interface Stored {
  counters: number;
  auditRecords: number;
}

/** Something that a peer needs is not installed, so it is skipped. */
export class Unavailable extends Error {
  constructor(what: string, command: string) {
    super(`${what} is not installed. Get it with: ${command}`);
  }
}

export const keyCount = 10_000;
export const keyIndexes: number[] = Array.from({ length: keyCount }, (_, index) => index);
export const caller = "bench";

let verifiersMade = 0;

/** 64 hex digits, never the same twice. */
export function nextVerifier(): string {
  return hash("sha256", String(verifiersMade++));
}
