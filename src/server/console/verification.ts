import type { ChildProcess } from "node:child_process";
import { ignore } from "../../engine/base/errors.js";
import type { NatsOptions } from "../../engine/nats/connection/connect.js";
import { forkReader } from "../../tools/audit/reader-process.js";
import { serverLimits } from "../limits.js";
import type { Verdict, VerificationView } from "./views.js";

/** The path goes through `dist`, so that it also works when this file runs from source. */
const program = new URL("../../../dist/server/console/verifier.js", import.meta.url);

export interface VerifierSettings {
  readonly nats: NatsOptions;
  readonly namespace: string;
  /** The signing key that the host saw at start-up. Verification fails if the key in NATS was swapped later. */
  readonly publicKey: string | undefined;
}

export type FromVerifier =
  Verdict | { readonly state: "running"; readonly done: number; readonly total: number };

/**
 * Runs `latchlog audit verify` for the console, one run at a time. Each run is a child process, so that it
 * cannot delay commands.
 */
export class Verification {
  /** The state of the current run, or of the last one. */
  view: VerificationView = { state: "none" };
  private child: ChildProcess | undefined;

  constructor(
    private readonly settings: VerifierSettings,
    private readonly maxMs: number = serverLimits.consoleVerifyMs,
  ) {}

  /** Starts a run, unless one is already in progress, and returns its state. */
  start(): VerificationView {
    if (this.child !== undefined) return this.view;
    const startedAt = Date.now();
    const child = forkReader(program, "ignore");
    const update = (status: FromVerifier): void => {
      if (this.child !== child) return;
      this.view = { ...status, startedAt };
      if (status.state === "running") return;
      clearTimeout(timer);
      this.stop();
    };
    const giveUp = (code: string, message: string): void =>
      update({ state: "unfinished", problem: { code, message } });
    const tooLong = `it takes over ${this.maxMs / 60_000} minutes; run \`latchlog audit verify\`, which has no limit`;
    const timer = setTimeout(() => giveUp("timeout", tooLong), this.maxMs).unref();
    child.on("message", update);
    child.on("error", ({ message }) => giveUp("internal", `its process failed: ${message}`));
    child.on("close", (code, signal) => giveUp("internal", `its process ended with ${signal ?? code}`));
    child.send(this.settings, ignore);
    this.child = child;
    update({ state: "running", done: 0, total: 0 });
    return this.view;
  }

  stop(): void {
    this.child?.kill("SIGKILL");
    this.child = undefined;
  }
}
