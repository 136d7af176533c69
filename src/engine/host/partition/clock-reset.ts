// A partition's time never goes back by itself, so a clock that was once far ahead would leave it in the future.
// A clock reset is a commit that sets the time back. A new owner makes one unasked if no entry was written
// while the clock was ahead. Otherwise an operator has to ask, since the clock may be the one that is wrong now.

import { randomUUID } from "node:crypto";
import { LatchlogError } from "../../base/errors.js";
import { isRecord } from "../../base/json.js";
import type { SnapshotRef } from "../../log/commit.js";
import type { LogWriter } from "../../log/log-writer.js";
import type { Entry } from "../../model/entry.js";
import { hostCaller } from "../../nats/subject-names.js";
import { checkEnvelope, idOf } from "../../protocol/envelope.js";
import { clockResetRequest, defaultTenant, type Reply } from "../../protocol/messages.js";
import type { HostContext } from "../context.js";
import { isAhead } from "../host-clock.js";
import { reject } from "../ingress/admit.js";
import type { PartitionState } from "./partition-state.js";
import { writeSnapshot } from "./snapshotter.js";

/** Who asked for a reset, as its audit entries say. */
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
    const { id = randomUUID(), actor, command, correlationId } = checkEnvelope(request);
    if (!context.authorize(caller, "*", actor, command)) {
      throw new LatchlogError("forbidden", `${caller} has no grant for ${actor}.${command} in all tenants`);
    }
    // It has no one position: each partition records it in a commit of its own.
    return { id, ok: true, result: { partitions: await reset({ id, caller, correlationId }) }, position: "" };
  } catch (error) {
    return reject(context, idOf(request), error);
  }
}

/** Throws if the partition decided a command at a time that has yet to come. */
export function assertNotAhead({ lastEntryTime }: PartitionState, now: number): void {
  if (!isAhead(lastEntryTime, now)) return;
  const problem = `its last command is dated ${new Date(lastEntryTime).toISOString()}, which is in the future`;
  const remedy = "if this machine's clock is right, run `latchlog clock reset`; if not, set it";
  throw new LatchlogError("log_ahead", `${problem}; ${remedy}`);
}

/** Call it straight after a takeover. `requester` must be set unless `assertNotAhead` has passed. */
export async function resetClockIfAhead(
  context: HostContext,
  state: PartitionState,
  writer: LogWriter,
  requester: Requester | undefined,
  signal: AbortSignal,
): Promise<void> {
  const now = context.clock.now();
  const { head, marks, time: from } = writer;
  if (!isAhead(from, now)) return;
  if (requester === undefined) assertNotAhead(state, now);
  // A read, or a refusal that left no entry, may also have told a caller that something had expired.
  const answeredAt = Math.max(state.lastEntryTime, writer.answeredAt);
  const expiredUpTo = isAhead(answeredAt, now) ? answeredAt : undefined;
  const time = expiredUpTo === undefined ? Math.max(now, answeredAt) : now;
  const latest = Math.max(head.time, marks.clockReset?.latest ?? 0);
  // An image that was made while the clock was ahead lacks what expired too early.
  const unlessAhead = (image: SnapshotRef | undefined): SnapshotRef | undefined =>
    image && !isAhead(image.at.time, now) ? image : undefined;
  let snapshot = unlessAhead(marks.snapshot);
  const entries: Entry[] = [];
  if (expiredUpTo !== undefined) {
    state.store.keepExpired(expiredUpTo);
    // Followers cannot work out the state after the reset from events, so they start again from this.
    snapshot = await writeSnapshot(context, state, "snap", { ...head, time }, signal);
    const audit = { metadata: { from, to: time } };
    entries.push({
      ...(requester ?? { id: randomUUID(), caller: hostCaller }),
      ...clockResetRequest,
      tenant: defaultTenant,
      digest: "",
      audit,
      events: [],
    });
  }
  await writer.append(
    time,
    entries.map((entry) => JSON.stringify(entry)),
    {
      ...marks,
      snapshot,
      nextBase: unlessAhead(marks.nextBase),
      clockReset: { counter: head.counter + 1, time, latest, expiredUpTo },
    },
  );
  writer.answeredAt = time;
  await writer.confirmOwnership(time);
  const partition = state.log.partition.name;
  context.logger.warn(
    { partition, aheadMs: from - time },
    "set a partition's time back, since the clock had been ahead",
  );
}
