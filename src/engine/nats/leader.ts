// Detects stale reads from a NATS cluster. "Leader" here means the NATS server that leads a stream's replicas.
//
// During a network split, a deposed leader keeps answering reads from its own copy for about 20 s. After that, it
// answers that there is no leader. A client gets whichever answer arrives first. These functions recognise a stale
// answer by checking when the answering server last heard from the other replicas.

import type { PeerInfo, StreamInfo } from "@nats-io/jetstream";
import { millis } from "@nats-io/transport-node";
import { LatchlogError } from "../base/errors.js";
import { retry, retryPolicies } from "../base/retry.js";
import type { JetStream } from "./jetstream.js";

/**
 * A replica that is silent for this long is out of contact. Replicas answer a heartbeat every second, and start an
 * election after four seconds without one.
 */
const outOfContactMs = 3000;

export interface LeaderInfo extends StreamInfo {
  /** When the leader last heard from a majority of the replicas, on the steady clock. */
  readonly confirmedAt: number;
}

/** Reads a stream's info from a leader in contact with a majority. Throws `unavailable` if no such leader answers. */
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
 * Runs `read`, and repeats it if the answer may have come from a stale server. `isPlausible` usually checks that
 * the answer includes data that the caller has already seen.
 *
 * An implausible answer is returned only if all the stream's replicas are in contact with the leader. None of them
 * can then be stale, so the data really is lost. Throws `unavailable` if the doubt remains.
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

/** How long ago the answering server last heard from a majority of the stream's replicas. */
function majoritySilenceMs({ cluster }: StreamInfo): number {
  if (cluster === undefined) return 0;
  if (!cluster.leader) return Number.POSITIVE_INFINITY;
  // The leader counts towards the majority, with a silence of 0.
  const silences = [0, ...(cluster.replicas ?? []).map(silenceMsOf)].sort((a, b) => a - b);
  return Math.max(...silences.slice(0, Math.floor(silences.length / 2) + 1));
}

function isInContact(replica: PeerInfo): boolean {
  return silenceMsOf(replica) < outOfContactMs;
}

/**
 * How long the replica has been silent. NATS reports 0 for a replica that has never answered, so that is a special
 * case.
 */
function silenceMsOf({ active, current }: PeerInfo): number {
  return active > 0 || current ? millis(active) : Number.POSITIVE_INFINITY;
}
