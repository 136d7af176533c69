import type { ChildProcess } from "node:child_process";
import { ignore } from "../../engine/base/errors.js";
import type { NatsOptions } from "../../engine/nats/connect.js";
import { forkReader } from "../../tools/audit/reader-process.js";
import { serverLimits } from "../limits.js";
import type { Verdict, VerificationView } from "./views.js";

/** By way of `dist`, so that it is also found where this file is run from source. */
const program = new URL("../../../dist/server/console/verifier.js", import.meta.url);

export interface VerifierSettings {
  readonly nats: NatsOptions;
  readonly namespace: string;
  /** As it was when the host started, so that a key swapped in NATS since then shows. */
  readonly publicKey: string | undefined;
}

export type FromVerifier =
  Verdict | { readonly state: "running"; readonly done: number; readonly total: number };

/** `latchlog audit verify`, one run at a time. It has a process of its own, so no command waits for it. */
export class Verification {
  /** The run that is under way, or the last one. */
  view: VerificationView = { state: "none" };
  private child: ChildProcess | undefined;

  constructor(
    private readonly settings: VerifierSettings,
    private readonly maxMs: number = serverLimits.consoleVerifyMs,
  ) {}

  /** Joins the run that is under way, if there is one. */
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
