import { randomBytes } from "node:crypto";
import type { Commit } from "../../src/engine/log/commit.js";
import { readDeployment } from "../../src/engine/log/deployment.js";
import { PartitionLog } from "../../src/engine/log/partition-log.js";
import { compactionSnapshotOf } from "../../src/engine/log/snapshot.js";
import { JetStream } from "../../src/engine/nats/jetstream.js";
import { SubjectNames } from "../../src/engine/nats/subject-names.js";
import { partitionsOf } from "../../src/engine/routing/layout.js";
import { type ConnectOptions, connect } from "../../src/index.js";
import { type HostSettings, type StartHostOptions, startHost } from "../../src/server/host.js";
import { cleanUp } from "./nats/servers.js";

let serial = 0;

/**
 * A namespace of its own on a running NATS, so that the tests of one file can share a server. Hosts run
 * in this process. Everything that is started here is stopped with the test.
 */
export function deploymentOn(servers: string | string[], settings: HostSettings = {}) {
  const namespace = settings.namespace ?? `t${serial++}`;
  const masterKey = randomBytes(32);
  const names = new SubjectNames(namespace);
  /** What the hosts have logged. */
  const logged: { level: string; message: string; [field: string]: unknown }[] = [];
  const at = (level: string) => (fields: object, message: string) =>
    logged.push({ level, message, ...fields });
  const logger = { info: at("info"), warn: at("warn"), error: at("error") };
  let opened: Promise<JetStream> | undefined;

  async function host(more: Partial<StartHostOptions> = {}) {
    const running = await startHost({
      nats: { servers },
      masterKey,
      logger,
      ...settings,
      namespace,
      ...more,
    });
    cleanUp(running.stop);
    await running.ready;
    return running;
  }

  async function client(more: ConnectOptions = {}) {
    const latch = await connect({ servers, namespace, actors: settings.actors, ...more });
    cleanUp(() => latch.close());
    return latch;
  }

  /** An unrestricted connection, for inspecting or corrupting the streams. */
  function js() {
    opened ??= JetStream.connect({ servers }, names).then((connection) => {
      cleanUp(() => connection.nats.close());
      return connection;
    });
    return opened;
  }

  async function logsOf(group: string) {
    const deployment = await readDeployment(await js());
    const partitions = partitionsOf(deployment.layout, { name: group, placement: deployment.groups[group] });
    return Promise.all(
      partitions.map(async (partition) => new PartitionLog(await js(), deployment, partition)),
    );
  }

  /** Reads and verifies every commit in a group's log, one partition after another. */
  async function commitsOf(group: string) {
    const commits: Commit[] = [];
    for (const log of await logsOf(group)) {
      const last = await log.last();
      const reader = log.read(compactionSnapshotOf(last?.marks)?.ref.at);
      try {
        for await (const batch of reader.upTo(last?.counter ?? 0)) commits.push(...batch);
      } finally {
        reader.close();
      }
    }
    return commits;
  }

  const entriesOf = async (group: string) => (await commitsOf(group)).flatMap(({ entries }) => entries);

  return { namespace, masterKey, names, logged, host, client, js, logsOf, commitsOf, entriesOf };
}

/** The settings of a deployment that has three partitions in each group. */
export const regional = { layout: { regions: ["apac", "enam", "weur"] } };
