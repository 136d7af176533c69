import { hasCode, invariant, LatchlogError, messageOf } from "../base/errors.js";
import { limits } from "../base/limits.js";
import { stopwatch } from "../base/runtime.js";
import { checkTimeout } from "../base/schemas.js";
import type { Actor } from "../model/types.js";
import { CommandSender } from "../protocol/command-sender.js";
import type { Connection } from "../protocol/connection.js";
import { idOf } from "../protocol/envelope.js";
import { failure, type Lane, type Reply, type Request } from "../protocol/messages.js";
import type { OutboundCommand } from "../protocol/outbound-command.js";
import type { PlanHints } from "../routing/router.js";
import { CommandEncoder } from "./command-encoder.js";
import { RefusedError, UnsettledError } from "./errors.js";
import { awaitEverywhere } from "./everywhere.js";
import { checkLane, type SendDefaults } from "./options.js";

export interface SendOptions {
  readonly lane?: Lane | undefined;
  /**
   * How long to wait for the reply. The wait for `until: "everywhere"` then gets the same time again. By default,
   * that second wait may last longer than the longest lease.
   */
  readonly timeoutMs?: number | undefined;
  /** With `everywhere`, the call resolves only when each follower has applied the command or has lost its lease. */
  readonly until?: "committed" | "everywhere" | undefined;
  /** @internal Fails with `unavailable` while the connection to NATS is down, instead of waiting for it to return. */
  readonly failFast?: boolean | undefined;
}

/** Tells the client how tenants are sharded, so that it can send each command straight to its partition. */
export interface PlanSource {
  readonly hints: PlanHints;
  close(): Promise<void>;
}

const defaultEverywhereTimeoutMs = limits.maxStalenessMs + 10_000;

/** Sends a client's commands, and turns the replies into results and errors. */
export class CommandClient {
  /** Listeners that are called when the client starts to close. They can still send commands. */
  readonly beforeClose = new Set<() => void>();
  private readonly encoder: CommandEncoder;
  private readonly sender: CommandSender;
  private closed = false;

  constructor(
    private readonly connection: Connection,
    private readonly defaults: SendDefaults,
    private readonly plans: PlanSource,
  ) {
    this.encoder = new CommandEncoder(connection, defaults, this.plans.hints);
    this.sender = new CommandSender(connection.js);
  }

  /** Registers an actor's definition, so that the client can validate its commands and route them itself. */
  registerActor(actor: Actor): void {
    this.encoder.registerActor(actor);
  }

  /**
   * Sends a command and waits for its reply. `finish` turns the reply into the result, even if it comes from
   * `retry()`.
   */
  send<T>(request: Request, options: SendOptions, finish: (reply: Reply) => T): Promise<T> {
    return new Promise((resolve, reject) => {
      const { lane, timeoutMs = this.defaults.timeoutMs, until = "committed" } = options;
      if (until !== "committed" && until !== "everywhere") {
        throw new LatchlogError("invalid_option", 'until: expected "committed" or "everywhere"');
      }
      const settings = {
        lane: lane && checkLane(lane),
        timeoutMs: checkTimeout(timeoutMs),
        wantsReply: true,
        failFast: options.failFast,
      };
      let command: OutboundCommand;
      try {
        command = this.encoder.encode(request, settings);
      } catch (error) {
        if (!(error instanceof LatchlogError)) throw error;
        return resolve(finish(failure(idOf(request), error.code, error.message)));
      }
      const toResult = (reply: Reply | undefined): T | Promise<T> => {
        invariant(reply !== undefined, "a command that wants a reply ends with one");
        if (until === "committed" || reply.position === undefined) return finish(reply);
        return this.finishOnceEverywhere(
          command.id,
          reply.position,
          options.timeoutMs ?? defaultEverywhereTimeoutMs,
          () => finish(reply),
        );
      };
      this.dispatch(command, undefined, toResult, resolve, reject);
    });
  }

  /** Sends a command on the queued lane, and resolves once JetStream has stored it. It does not wait for a host. */
  enqueue(
    request: Request,
    { timeoutMs = this.defaults.timeoutMs }: Pick<SendOptions, "timeoutMs">,
  ): Promise<{ id: string }> {
    return new Promise((resolve, reject) => {
      const command = this.encoder.encode(request, {
        lane: "queued",
        timeoutMs: checkTimeout(timeoutMs),
        wantsReply: false,
      });
      const toResult = (reply: Reply | undefined): { id: string } => {
        if (reply?.ok === false && reply.error.code === "overloaded") throw new RefusedError(reply);
        return { id: command.id };
      };
      this.dispatch(command, undefined, toResult, resolve, reject);
    });
  }

  /** Refuses new commands, and waits for the pending ones to finish. */
  async close(): Promise<void> {
    for (const listener of this.beforeClose) listener();
    this.closed = true;
    await Promise.all([this.sender.drain(), this.plans.close()]);
  }

  /**
   * Passes a command to the sender. For a retry, `sinceFirstSent` returns the milliseconds since the first attempt.
   */
  private dispatch<T>(
    command: OutboundCommand,
    sinceFirstSent: (() => number) | undefined,
    toResult: (reply: Reply | undefined) => T | Promise<T>,
    resolve: (result: T | Promise<T>) => void,
    reject: (error: unknown) => void,
  ): void {
    if (this.closed) throw new LatchlogError("closed", "this client is closed");
    const isRetry = sinceFirstSent !== undefined;
    const ageMs = sinceFirstSent ?? stopwatch(this.connection.js.runtime);
    if (isRetry && ageMs() > safeRetryWindowMs(command)) throw outcomeUnknownError(command);
    const delivered = (reply: Reply | undefined): void => {
      try {
        const isLate = reply?.ok === false && reply.error.code === "deadline_exceeded";
        // This rejection does not prove that the command failed. An earlier attempt may have been applied, and its
        // ID may since have left the deduplication table.
        if (isLate && ageMs() > limits.clockSkewMs) throw outcomeUnknownError(command);
        resolve(toResult(reply));
      } catch (error) {
        reject(error);
      }
    };
    const failed = (error: Error): void => {
      const code = ["timeout", "unavailable"].find((each) => hasCode(error, each));
      if (code === undefined) {
        reject(error);
        return;
      }
      const retry = (): Promise<T> =>
        new Promise((...settle) => this.dispatch(command, ageMs, toResult, ...settle));
      reject(
        new UnsettledError(
          code,
          `${error.message}; the outcome is unknown, and retry() finds it out`,
          command.id,
          retry,
        ),
      );
    };
    this.sender.send(command, { delivered, failed }, isRetry);
  }

  private async finishOnceEverywhere<T>(
    id: string,
    position: string,
    timeoutMs: number,
    finish: () => T,
  ): Promise<T> {
    try {
      await awaitEverywhere(this.connection, position, timeoutMs);
    } catch (error) {
      const retry = (): Promise<T> => this.finishOnceEverywhere(id, position, timeoutMs, finish);
      const problem = `the command is committed, but not known to be everywhere: ${messageOf(error)}`;
      throw new UnsettledError("committed_not_everywhere", problem, id, retry, position);
    }
    return finish();
  }
}

/**
 * How long after the first attempt a retry is still safe. A command with a deadline can always be retried. Any
 * other command must reach the host while its ID is still in the deduplication table.
 */
function safeRetryWindowMs({ json, timeoutMs }: OutboundCommand): number {
  const { deadline, remember }: Request = JSON.parse(json);
  if (deadline !== undefined) return Number.POSITIVE_INFINITY;
  return (remember ? limits.rememberedDayMs : limits.rememberedMs) - timeoutMs - 2 * limits.clockSkewMs;
}

function outcomeUnknownError({ id }: OutboundCommand): LatchlogError {
  const problem = `command ${id} was sent too long ago for hosts to know whether it was applied`;
  return new LatchlogError("outcome_unknown", `${problem}; read the state, or the audit log`);
}
