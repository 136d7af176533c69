import type { ChildProcess } from "node:child_process";
import { ignore, LatchlogError } from "../../../engine/base/errors.js";
import { backoffMs, retryPolicies } from "../../../engine/base/retry.js";
import { systemRuntime } from "../../../engine/base/system-runtime.js";
import type { Logger } from "../../../engine/host/context.js";
import type { NatsOptions } from "../../../engine/nats/connection/connect.js";
import { toolLimits } from "../../limits.js";
import type { AuditPage, PageQuery } from "../read/page.js";
import { forkReader } from "../reader-process.js";

/** The path goes through `dist`, so that it also works when this file runs from source. */
const program = new URL("../../../../dist/tools/audit/index/main.js", import.meta.url);

/** How long an answer may take, beyond the wait that its query asks for. */
export const answerMs = 20_000;

export interface IndexSettings {
  readonly folder: string;
  readonly nats: NatsOptions;
  readonly namespace: string | undefined;
}

/** A message to the child process. The first message is the settings, and all later ones are queries. */
export type ToIndex = IndexSettings | { readonly id: number; readonly query: PageQuery };

/**
 * A message from the child process. It sends `spoiled` (the index is corrupt) or `failed` just before it
 * exits.
 */
export type FromIndex =
  | { readonly kind: "page"; readonly id: number; readonly page: AuditPage }
  | { readonly kind: "refusal"; readonly id: number; readonly code: string; readonly message: string }
  | { readonly kind: "problem"; readonly code: string; readonly message: string }
  | { readonly kind: "spoiled" | "failed"; readonly message: string };

interface PendingQuery {
  readonly query: PageQuery;
  settle(outcome: AuditPage | Error): void;
}

/**
 * Runs the audit index in a low-priority child process, and restarts it when it exits. SQLite calls block and
 * the driver is native code, so a long write or a crash in the host's process would delay commands.
 */
export class IndexProcess {
  private child: { readonly process: ChildProcess; readonly ended: Promise<void> } | undefined;
  private readonly pending = new Map<number, PendingQuery>();
  private lastId = 0;
  private failures = 0;
  private restartTimer: NodeJS.Timeout | undefined;
  private stopped = false;

  constructor(
    private readonly settings: IndexSettings,
    private readonly logger: Logger | undefined,
  ) {}

  start(): void {
    if (this.child !== undefined || this.stopped) return;
    clearTimeout(this.restartTimer);
    const child = forkReader(program, "pipe");
    let [cause, isCorrupt] = ["", false];
    child.stderr?.on("data", (chunk: Buffer) => {
      cause = (cause + chunk).slice(0, 1000);
    });
    child.on("error", (error) => {
      cause = error.message;
    });
    child.on("message", (message: FromIndex) => {
      if (message.kind === "spoiled" || message.kind === "failed") {
        [cause, isCorrupt] = [message.message, message.kind === "spoiled"];
      } else this.onMessage(message);
    });
    const ended = new Promise<void>((resolve) => {
      child.on("close", (code, signal) => {
        this.onExit(cause.trim() || `its process ended with ${signal ?? code}`, isCorrupt);
        resolve();
      });
    });
    this.child = { process: child, ended };
    this.send(this.settings);
    for (const [id, { query }] of this.pending) this.send({ id, query });
  }

  /** Sends a query to the child process, and starts the process if it is not running. */
  query(query: PageQuery): Promise<AuditPage> {
    return new Promise((resolve, reject) => {
      if (this.stopped) throw unavailable("the host is stopping");
      if (this.pending.size >= toolLimits.auditQueries) {
        throw new LatchlogError("overloaded", `${toolLimits.auditQueries} audit queries are waiting already`);
      }
      this.start();
      const id = ++this.lastId;
      const settle = (outcome: AuditPage | Error): void => {
        clearTimeout(timer);
        this.pending.delete(id);
        if (outcome instanceof Error) reject(outcome);
        else resolve(outcome);
      };
      const onTimeout = (): void =>
        settle(new LatchlogError("timeout", "the audit index did not answer in time"));
      const timer = setTimeout(onTimeout, query.waitMs + answerMs);
      this.pending.set(id, { query, settle });
      this.send({ id, query });
    });
  }

  /**
   * Kills the child process. This is safe: SQLite rolls back an open transaction, and its commits are read
   * from the log again.
   */
  async stop(): Promise<void> {
    this.stopped = true;
    clearTimeout(this.restartTimer);
    this.child?.process.kill("SIGKILL");
    await this.child?.ended;
  }

  private send(message: ToIndex): void {
    // Ignore a failed send. When the process exits, `onExit` either resends the pending queries to a new
    // process or rejects them.
    if (this.child?.process.connected) this.child.process.send(message, ignore);
  }

  private onMessage(message: FromIndex): void {
    if (message.kind === "page") {
      this.failures = 0;
      this.pending.get(message.id)?.settle(message.page);
    } else if (message.kind === "refusal") {
      const { id, code, message: reason } = message;
      // The caller can fix only `too_large`. Every other error is reported as `unavailable`.
      this.pending
        .get(id)
        ?.settle(code === "too_large" ? new LatchlogError(code, reason) : unavailable(reason));
    } else if (message.kind === "problem") {
      this.logger?.warn({ code: message.code, cause: message.message }, "the audit index is held up");
    }
  }

  private onExit(cause: string, isCorrupt: boolean): void {
    this.child = undefined;
    if (!this.stopped) {
      const { folder } = this.settings;
      this.logger?.warn(
        { folder, cause },
        isCorrupt ? "rebuilding the audit index" : "the audit index stopped",
      );
      if (this.failures++ < 2 && isCorrupt) {
        this.start();
        return;
      }
      this.restartTimer = setTimeout(
        () => this.start(),
        backoffMs(systemRuntime, retryPolicies.childProcess, this.failures),
      );
    }
    for (const { settle } of this.pending.values())
      settle(unavailable(this.stopped ? "the host is stopping" : cause));
  }
}

function unavailable(reason: string): LatchlogError {
  return new LatchlogError("unavailable", `the audit index cannot answer: ${reason}`);
}
