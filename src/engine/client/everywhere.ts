import { LatchlogError, messageOf } from "../base/errors.js";
import { backoffMs, retryPolicies } from "../base/retry.js";
import { resultOf } from "../model/decision.js";
import { natsFailure } from "../nats/jetstream.js";
import type { Connection } from "../protocol/connection.js";
import type { PropagationReply } from "../protocol/messages.js";

/** The timeout of one request. A host answers within this time even if some followers are still behind. */
const requestTimeoutMs = 2500;

/**
 * Polls the hosts until one confirms that every follower has applied the commit or has lost its lease. After
 * `timeoutMs`, it throws an error that says what it was still waiting for.
 */
export async function awaitEverywhere(
  { js, caller }: Connection,
  position: string,
  timeoutMs: number,
): Promise<void> {
  const { runtime } = js;
  const subject = js.names.subject("everywhere", caller);
  const giveUpAt = runtime.monotonicNow() + timeoutMs;
  let problem = `no host has confirmed it in ${timeoutMs} ms`;
  for (let failures = 0; ; ) {
    const leftMs = giveUpAt - runtime.monotonicNow();
    if (leftMs <= 0) throw new LatchlogError("committed_not_everywhere", problem);
    try {
      const message = await js.nats.request(subject, JSON.stringify({ position }), {
        timeout: Math.max(1, Math.min(requestTimeoutMs, leftMs)),
      });
      const propagation = resultOf(message.json<PropagationReply>());
      if (propagation.everywhere) return;
      problem = `${propagation.waitingFor} of the followers may not have it yet`;
    } catch (cause) {
      const error = cause instanceof LatchlogError ? cause : natsFailure(cause, `ask on ${subject}`);
      if (error.code !== "unavailable" && error.code !== "overloaded") throw error;
      if (cause instanceof LatchlogError) problem = messageOf(error);
      await runtime.sleep(Math.min(leftMs, backoffMs(runtime, retryPolicies.poll, failures++)));
    }
  }
}
