import { JetStreamApiCodes, JetStreamApiError } from "@nats-io/jetstream";
import { hasCode, ignore, LatchlogError, messageOf } from "../base/errors.js";
import type { Runtime } from "../base/runtime.js";
import type { NatsPort } from "./connection/connect.js";

export const noLeader = 10008;
export const clusterRequired = 10010;

/** JetStream errors that are ordinary answers, and say nothing about how NATS is configured. */
const routineCodes: readonly number[] = [
  JetStreamApiCodes.NoMessageFound,
  JetStreamApiCodes.StreamNotFound,
  JetStreamApiCodes.StreamWrongLastSequence,
  JetStreamApiCodes.StreamWrongLastSequenceUnknown,
  noLeader,
  clusterRequired,
];

/** For the JetStream errors that report a limit, the setting that holds it. */
const limitSettings = new Map([
  [10002, "the account's max_file"],
  [10026, "the account's max_consumers"],
  [10027, "the account's max_streams"],
  [10047, "the account's max_file or the server's max_file_store"],
  [10113, "the account's max_bytes_required"],
  [10120, "the account's tiers, which allow only some numbers of replicas"],
  [10122, "the account's disk_max_stream_bytes"],
]);

/** Returns NATS's own words for an error, and the name of the setting behind it if that is known. */
export function describeRefusal(cause: unknown): string {
  const setting = cause instanceof JetStreamApiError ? limitSettings.get(cause.code) : undefined;
  return setting === undefined ? messageOf(cause) : `${messageOf(cause)} (see ${setting})`;
}

/** Whether NATS refused something for a reason that only an operator can remove. */
export function isRefusal(error: unknown): boolean {
  return hasCode(error, "nats_refused") || hasCode(error, "forbidden");
}

/**
 * Collects what NATS refuses on one connection, because of a limit or a permission. Much of that is retried in the
 * background, or has no reply that could carry an error, so a host listens here and logs it.
 */
export class Refusals {
  readonly listeners = new Set<(refusal: Error) => void>();

  constructor(
    private readonly runtime: Runtime,
    private readonly nats: NatsPort,
  ) {
    void this.watchConnection();
  }

  report(refusal: Error): void {
    for (const listener of [...this.listeners]) listener(refusal);
  }

  /** Reports a failed JetStream request, if NATS refused it. Returns `failure`, for the caller to throw. */
  note(failure: LatchlogError): LatchlogError {
    const { cause } = failure;
    if (cause instanceof JetStreamApiError && !routineCodes.includes(cause.code)) this.report(failure);
    return failure;
  }

  /**
   * Call this right after subscribing. It rejects if the connection has exceeded `max_subscriptions`. NATS does not
   * say which subscription it refused, so this takes any such refusal that arrives before the answer to a ping.
   */
  async confirmSubscriptions(): Promise<void> {
    let isRefused = false;
    const listener = ({ message }: Error): void => {
      isRefused ||= /maximum subscriptions/i.test(message);
    };
    this.listeners.add(listener);
    // The ping fails only if the connection is lost, and the library subscribes again when it reconnects.
    await this.nats.flush().catch(ignore);
    await this.runtime.nextTurn();
    this.listeners.delete(listener);
    if (!isRefused) return;
    throw new LatchlogError("nats_refused", "this connection has reached NATS's max_subscriptions; raise it");
  }

  private async watchConnection(): Promise<void> {
    for await (const status of this.nats.status()) if (status.type === "error") this.report(status.error);
  }
}
