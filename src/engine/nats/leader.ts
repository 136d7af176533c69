// In a network split, a stream's deposed leader goes on answering reads from its own copy for about 20 s, and
// then answers as a server with no leader. A client gets whichever answer comes first. The functions here tell
// such answers from the current leader's, by when the answering server last heard from the other replicas.

import type { PeerInfo, StreamInfo } from "@nats-io/jetstream";
import { millis } from "@nats-io/transport-node";
import { LatchlogError } from "../base/errors.js";
import { retry, retryPolicies } from "../base/retry.js";
import type { JetStream } from "./jetstream.js";

/** Replicas answer a heartbeat every second, and call an election after four seconds without one. */
const outOfContactMs = 3000;

export interface LeaderInfo extends StreamInfo {
  /** When a majority of the replicas last accepted this leader, on the steady clock. */
  readonly confirmedAt: number;
}

/** A stream's info from a leader that is in contact with a majority. Otherwise it throws `unavailable`. */
export function leaderInfo(js: JetStream, stream: string, subjectsFilter?: string): Promise<LeaderInfo> {
  return retryWhileStale(js, async (stale) => {
    const sentAt = js.runtime.steadyNow();
    const info = await js.info(stream, subjectsFilter);
    const silenceMs = majoritySilenceMs(info);
    if (silenceMs < outOfContactMs) return { ...info, confirmedAt: sentAt - silenceMs };
    const problem = info.cluster?.leader ? "a leader that is cut off from its replicas" : "no leader";
    throw stale(`${stream} has ${problem}, so its end is not known`);
  });
}

/**
 * Repeats a read whose answer fails `isPlausible`, which usually checks that it holds what was seen before.
 * It returns such an answer only when no server of the stream can be out of date, so the loss is real.
 */
export function readCurrent<T>(
  js: JetStream,
  stream: string,
  read: () => Promise<T>,
  isPlausible: (answer: T) => boolean,
): Promise<T> {
  return retryWhileStale(js, async (stale) => {
    const answer = await read();
    if (isPlausible(answer)) return answer;
    const { cluster } = await leaderInfo(js, stream);
    if ((cluster?.replicas ?? []).every(isInContact)) return read();
    const problem = `${stream} seems to have lost messages, but one of its servers is out of contact`;
    throw stale(`${problem}, and may have answered from an old copy`);
  });
}

/**
 * Repeats `attempt` while it throws an error that it made with `stale`, and retries no other error.
 * Repeating helps because a different server may be the first to answer each time.
 */
function retryWhileStale<T>(
  js: JetStream,
  attempt: (stale: (message: string) => Error) => Promise<T>,
): Promise<T> {
  let staleError: Error | undefined;
  const stale = (message: string): Error => (staleError = new LatchlogError("unavailable", message));
  const shouldRetry = (error: unknown): boolean => error === staleError;
  return retry(js.runtime, retryPolicies.staleRead, () => attempt(stale), { shouldRetry });
}

/** Whether the named server is a replica that the leader has stopped hearing from. */
export function isCutOff({ cluster }: StreamInfo, server: string | undefined): boolean {
  return (cluster?.replicas ?? []).some((replica) => replica.name === server && !isInContact(replica));
}

function majoritySilenceMs({ cluster }: StreamInfo): number {
  if (cluster === undefined) return 0;
  if (!cluster.leader) return Number.POSITIVE_INFINITY;
  // The leader counts towards the majority, and always hears itself.
  const silences = [0, ...(cluster.replicas ?? []).map(silenceMsOf)].sort((a, b) => a - b);
  return Math.max(...silences.slice(0, Math.floor(silences.length / 2) + 1));
}

function isInContact(replica: PeerInfo): boolean {
  return silenceMsOf(replica) < outOfContactMs;
}

/** NATS reports 0 for a replica that it has never heard from. */
function silenceMsOf({ active, current }: PeerInfo): number {
  return active > 0 || current ? millis(active) : Number.POSITIVE_INFINITY;
}
