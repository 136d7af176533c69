import type { JetStream } from "../nats/jetstream.js";
import type { Logger } from "./context.js";

const periodMs = 60_000;
const maxLinesPerPeriod = 50;

/** Logs what NATS refuses on this connection. A refusal that keeps being retried is logged once a minute. */
export function logRefusals({ refusals, runtime }: JetStream, logger: Logger): void {
  const logged = new Set<string>();
  let periodEndsAt = Number.NEGATIVE_INFINITY;
  refusals.listeners.add(({ message }) => {
    if (runtime.monotonicNow() >= periodEndsAt) {
      periodEndsAt = runtime.monotonicNow() + periodMs;
      logged.clear();
    }
    if (logged.has(message) || logged.size >= maxLinesPerPeriod) return;
    logged.add(message);
    logger.warn({ cause: message }, "NATS refused a request");
  });
}
