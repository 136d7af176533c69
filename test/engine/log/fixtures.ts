import { headers } from "@nats-io/transport-node";
import { type Commit, origin, signatureHeader } from "../../../src/engine/log/commit.js";
import { LogWriter } from "../../../src/engine/log/log-writer.js";
import { PartitionLog } from "../../../src/engine/log/partition-log.js";
import { JetStream } from "../../../src/engine/nats/jetstream.js";
import { provision } from "../../../src/engine/provision/provision.js";
import { partitionsOf } from "../../../src/engine/routing/layout.js";
import { deploymentOn } from "../../support/deployment.js";
import { cleanUp } from "../../support/nats/servers.js";

const group = { name: "bare", placement: "tenant" } as const;

/** Sets up one partition's log, with no host. */
export async function bareLog(servers: string | string[], replicas = 1) {
  const testDeployment = deploymentOn(servers);
  const js = await testDeployment.js();
  const provide = () =>
    provision(js, testDeployment.masterKey, [group], { replicas, layout: { regions: ["enam"] } });
  const { deployment, keys } = await provide();
  const [partition] = partitionsOf(deployment.layout, group);
  const log = new PartitionLog(js, deployment, partition);

  async function through(url: string) {
    const other = await JetStream.connect({ servers: url, ignoreClusterUpdates: true }, testDeployment.names);
    cleanUp(() => other.nats.close());
    return new PartitionLog(other, deployment, partition);
  }

  async function takeOver(by = log, signing = keys.signing) {
    const last = await by.js.retry(() => by.last());
    const from = { head: last ?? origin, checkpoints: last?.marks ?? {} };
    return LogWriter.takeOver(by, signing, from, Date.now(), new AbortController().signal);
  }

  /** Reads from the start up to a counter. Returns the commits that were read, and the error if there was one. */
  async function read(counter: number, by = log) {
    const commits: Commit[] = [];
    const reader = by.read();
    try {
      for await (const batch of reader.upTo(counter)) commits.push(...batch);
      return { commits, error: undefined };
    } catch (error) {
      return { commits, error };
    } finally {
      reader.close();
    }
  }

  /** Replaces the log, as somebody with full access to the NATS server could. */
  async function rewrite(commits: Pick<Commit, "data" | "signature">[]) {
    await js.purge(log.location);
    for (const { data, signature } of commits) {
      const signed = headers();
      signed.set(signatureHeader, signature);
      await js.publish(log.location.subject, data, signed);
    }
  }

  return { js, log, keys, provide, through, takeOver, read, rewrite };
}

export const entry = (text: string) => [JSON.stringify({ actor: "bare", events: [], text })];
