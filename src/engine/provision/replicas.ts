import { ignore } from "../base/errors.js";
import { apiCodeOf, type JetStream } from "../nats/jetstream.js";
import { ensureStream, notClustered, removeStream, tooFewServers } from "./streams.js";

/** The fewest copies of a stream that keep both its data and its quorum when one server is lost. */
export const clusterReplicas = 3;

/** A cluster that is still starting looks like a small one, so its servers get this long to join. */
const joinWaitMs = 10_000;
const probeEveryMs = 250;

/**
 * The replicas of a new deployment that asks for no number: one on a lone server, and three on a cluster.
 * It is fewer only if the cluster, or the part of it that a region's tag selects, has too few servers.
 */
export async function defaultReplicas(
  js: JetStream,
  regionTags: Readonly<Record<string, string>>,
): Promise<number> {
  if (js.nats.info?.cluster === undefined) return 1;
  // The wait begins only when the cluster has a leader.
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

/** NATS does not tell a client how many servers it has, so this creates an empty stream and removes it. */
async function canPlace(js: JetStream, replicas: number, tag: string | undefined): Promise<boolean> {
  // Its subject is its name, which is outside the namespace, so it is never taken for a part of a deployment.
  const name = `${js.names.namespace}_probe_${js.runtime.randomBytes(4).toString("hex")}`;
  const placement = tag === undefined ? {} : { placement: { cluster: "", tags: [tag] } };
  try {
    await ensureStream(js, { name, num_replicas: replicas, ...placement });
    await removeStream(js, name).catch(ignore);
    return true;
  } catch (error) {
    const code = apiCodeOf(error);
    if (code === tooFewServers || code === notClustered) return false;
    // After a time-out, the stream may exist.
    if (code === undefined) await removeStream(js, name).catch(ignore);
    throw error;
  }
}
