import { limits } from "../../../src/engine/base/limits.js";
import { clockResetRequest } from "../../../src/engine/protocol/messages.js";
import type { ProcessTestbed } from "./process-testbed.js";

/** The real time, which no clock fault changes. */
export const realNow = Date.now.bind(Date);

/** Sets the wall clock of this process, where the clients run, until `during` ends. */
export async function withCallerClock(aheadMs: number, during: () => Promise<unknown>): Promise<void> {
  const { now } = Date;
  Date.now = () => realNow() + aheadMs;
  await during().finally(() => {
    Date.now = now;
  });
}

/** More than the skew that hosts tolerate, and less than the shortest lifetime in the workloads. */
const machineAheadMs = limits.logAheadMs + 15_000;

/**
 * Moves the hosts' clocks forward, and the NATS timestamps that they receive, until commands have been committed with
 * the wrong time. Then restores the clocks and sends a clock reset.
 */
export async function withMachineClockAhead(testbed: ProcessTestbed): Promise<void> {
  const { hosts, history, clients } = testbed;
  const never = Number.POSITIVE_INFINITY;
  const error = { aheadMs: machineAheadMs, from: realNow(), to: never, resetAt: never };
  history.clockErrors.push(error);
  const later = (seconds: string) =>
    new Date(Date.parse(`${seconds}Z`) + machineAheadMs).toISOString().slice(0, 19);
  const shift = (chunk: Buffer) =>
    Buffer.from(chunk.toString("latin1").replace(/(?<="ts":")[\dT:-]{19}/g, later), "latin1");
  const removers = hosts.flatMap(({ link }) => link.watch(shift, "toClient"));
  for (const host of hosts) host.setClock(machineAheadMs);
  const isAhead = (commit) => commit?.time > realNow() + limits.logAheadMs;
  await testbed.until("commands are decided ahead of time", () => {
    const ahead = [...history.log.values()].filter((commits) =>
      commits.slice(-5).some((commit) => isAhead(commit) && commit.entries.length > 0),
    );
    return ahead.length >= 3;
  });
  for (const remove of removers) remove();
  for (const host of hosts) host.setClock(0);
  error.to = realNow();
  await testbed.until("the clock has been reset", async () => {
    await clients[0].latch.send(clockResetRequest, { lane: "direct" });
    const isBehind = [...history.log.values()].every((commits) => !isAhead(commits.at(-1)));
    return isBehind && (await Promise.all(hosts.map((host) => host.isHealthy()))).every(Boolean);
  });
  error.resetAt = realNow();
}
