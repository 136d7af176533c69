// A partition's time normally never goes back, so a clock that was once far ahead would leave it in the future.
// A clock reset is a commit that sets the time back. A new owner makes one by itself if no entry was written while
// the clock was ahead. Otherwise an operator has to ask for it, because the clock may be wrong now instead.

import { LatchlogError } from "../../base/errors.js";
import { isRecord } from "../../base/json.js";
import { isAhead } from "../../log/commit.js";
import type { LogWriter } from "../../log/log-writer.js";
import type { Entry } from "../../model/entry.js";
import { hostCaller } from "../../nats/subject-names.js";
import { checkEnvelope, idOf } from "../../protocol/envelope.js";
import { clockResetRequest, defaultTenant, type Reply } from "../../protocol/messages.js";
import type { HostContext } from "../context.js";
import { reject } from "../ingress/admit.js";
import type { PartitionState } from "./partition-state.js";
import { writeSnapshot } from "./snapshotter.js";

/** Who asked for a reset. This goes into its audit entries. */
export type Requester = Pick<Entry, "id" | "caller" | "correlationId">;

export function isClockReset(request: unknown): boolean {
  const { actor, command } = clockResetRequest;
  return isRecord(request) && request.actor === actor && request.command === command;
}

export async function answerClockReset(
  context: HostContext,
  caller: string,
  request: unknown,
  reset: (requester: Requester) => Promise<string[]>,
): Promise<Reply> {
  try {
    const { id = context.runtime.randomUuid(), actor, command, correlationId } = checkEnvelope(request);
    if (!context.authorize(caller, "*", actor, command)) {
      throw new LatchlogError("forbidden", `${caller} has no grant for ${actor}.${command} in all tenants`);
    }
    // The reply has no position, because each partition records the reset in a commit of its own.
    return { id, ok: true, result: { partitions: await reset({ id, caller, correlationId }) }, position: "" };
  } catch (error) {
    return reject(context, idOf(request), error);
  }
}

/** Throws `log_ahead` if the partition's last entry is dated in the future. */
export function assertNotAhead({ lastEntryTime }: PartitionState, now: number): void {
  if (!isAhead(lastEntryTime, now)) return;
  const problem = `its last command is dated ${new Date(lastEntryTime).toISOString()}, which is in the future`;
  const remedy = "if this machine's clock is right, run `latchlog clock reset`; if not, set it";
  throw new LatchlogError("log_ahead", `${problem}; ${remedy}`);
}

/**
 * Sets the partition's time back if it is in the future. Call it straight after a takeover. `requester` must be
 * set if an entry is dated in the future.
 */
export async function resetClockIfAhead(
  context: HostContext,
  state: PartitionState,
  writer: LogWriter,
  requester: Requester | undefined,
  signal: AbortSignal,
): Promise<void> {
  const now = context.clock.now();
  const { head, time: from } = writer;
  if (!isAhead(from, now)) return;
  if (requester === undefined) assertNotAhead(state, now);
  // A read or a rejection leaves no entry, but it too may have told a caller that something had expired.
  const answeredAt = Math.max(state.lastEntryTime, writer.answeredAt);
  const expiredUpTo = isAhead(answeredAt, now) ? answeredAt : undefined;
  const time = expiredUpTo === undefined ? Math.max(now, answeredAt) : now;
  if (expiredUpTo === undefined) await writer.resetTime({ time });
  else {
    const voids = isAhead(state.lastEntryTime, now);
    state.store.resetTime(expiredUpTo, voids);
    // Followers cannot work out the state after the reset from events, so they start again from this snapshot.
    const snapshot = await writeSnapshot(context, state, "snap", { ...head, time }, signal);
    const entry: Entry = {
      ...(requester ?? { id: context.runtime.randomUuid(), caller: hostCaller }),
      ...clockResetRequest,
      tenant: defaultTenant,
      digest: "",
      audit: { metadata: { from, to: time } },
      events: [],
    };
    await writer.resetTime({ time, expiredUpTo, voids, entries: [JSON.stringify(entry)], snapshot });
  }
  const partition = state.log.partition.name;
  context.logger.warn(
    { partition, aheadMs: from - time },
    "set a partition's time back, since the clock had been ahead",
  );
}
