import { hasCode, ignore } from "../base/errors.js";
import { apiCodeOf, type JetStream } from "../nats/jetstream.js";
import { ensureStream, noTier, notClustered, removeStream, tooFewServers } from "./streams.js";

/** The fewest copies of a stream that keep both its data and its quorum when one server is lost. */
export const clusterReplicas = 3;

/** How long to wait for servers to join. A cluster that is still starting looks like one with too few servers. */
const joinWaitMs = 10_000;
const probeEveryMs = 250;

/**
 * Chooses the number of replicas for a new deployment: one on a single server, and three on a cluster. It chooses
 * fewer than three if the cluster has too few servers, or too few with some region's tag, or if the account
 * has no tier for three.
 */
export async function defaultReplicas(
  js: JetStream,
  regionTags: Readonly<Record<string, string>>,
): Promise<number> {
  if (!(await js.isClustered())) return 1;
  // Wait until the cluster has a leader before starting to count `joinWaitMs`.
  await js.retry(() => canPlace(js, 1, undefined));
  const giveUpAt = js.runtime.monotonicNow() + joinWaitMs;
  let replicas = clusterReplicas;
  for (const tag of [undefined, ...new Set(Object.values(regionTags))]) {
    while (replicas > 1 && !(await js.retry(() => canPlace(js, replicas, tag)))) {
      if (js.runtime.monotonicNow() < giveUpAt) await js.runtime.sleep(probeEveryMs);
      else replicas--;
    }
  }
  return replicas;
}

/**
 * Whether NATS can place this many replicas. NATS does not tell a client how many servers it has, so this creates
 * an empty stream and removes it again.
 */
async function canPlace(js: JetStream, replicas: number, tag: string | undefined): Promise<boolean> {
  // The probe's subject defaults to its name. That subject is outside the namespace, so the probe is never mistaken
  // for part of a deployment.
  const name = `${js.names.namespace}_probe_${js.runtime.randomBytes(4).toString("hex")}`;
  const placement = tag === undefined ? {} : { placement: { cluster: "", tags: [tag] } };
  try {
    await ensureStream(js, { name, num_replicas: replicas, max_bytes: 1, ...placement });
    await removeStream(js, name).catch(ignore);
    return true;
  } catch (error) {
    const code = apiCodeOf(error);
    if (code === tooFewServers || code === notClustered || code === noTier) return false;
    // Any other limit is left to the check of the account, which can say how much the deployment needs.
    if (hasCode(error, "nats_refused")) return true;
    // The stream may have been created even though the request timed out.
    if (code === undefined) await removeStream(js, name).catch(ignore);
    throw error;
  }
}
