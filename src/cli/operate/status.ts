import type { Command } from "commander";
import { LatchlogError } from "../../engine/base/errors.js";
import type { Status } from "../../engine/client/status.js";
import { type ClientFlags, clientCommand, withLatch } from "../shared/connection.js";
import { counted, fields, printValue, table } from "../shared/output.js";
import { formatTime } from "../shared/time.js";

export function addStatus(program: Command): void {
  clientCommand(program, "status")
    .description("show hosts, owners, queues and followers")
    .option("--check", "exit with 1 unless every partition is being served")
    .action(async (flags: ClientFlags & { check?: boolean }) => {
      const status = await withLatch(flags, (latch) => latch.status());
      await printValue(flags, status, describe(status));
      const unserved = status.partitions.filter(({ owner }) => owner === undefined);
      if (flags.check && unserved.length > 0) {
        throw new LatchlogError("unavailable", `no host serves ${counted(unserved.length, "partition")}`);
      }
    });
}

function describe(status: Status): string[] {
  const { namespace, deployment, log, layout, replicas, hosts, partitions, intake, followers } = status;
  const served = partitions.filter(({ owner }) => owner !== undefined).length;
  const queued = partitions.reduce((sum, each) => sum + (each.queued ?? 0), intake);
  const behind = partitions.flatMap(({ name: partition, reactions }) =>
    reactions.filter(({ lag, problem }) => lag > 0 || problem).map((each) => ({ ...each, partition })),
  );
  const sections = [
    fields({
      namespace,
      deployment,
      log,
      regions: layout.regions
        .map((name) => (name === layout.homeRegion ? `${name} (home)` : name))
        .join(", "),
      replicas,
      served: `${served} of ${counted(partitions.length, "partition")}, by ${counted(hosts.length, "host")}`,
      queued: `${counted(queued, "message")}, ${intake} of them not yet routed`,
    }),
    hosts.length === 0
      ? ["No host is running. Queued commands wait for one."]
      : table(hosts, {
          host: ({ id }) => id,
          region: ({ region }) => region,
          started: ({ startedAt }) => formatTime(startedAt),
          partitions: (host) => host.partitions,
          state: ({ leaving, problems }) => problems.host ?? (leaving ? "leaving" : "serving"),
          "turned away": ({ turnedAway }) =>
            Object.entries(turnedAway)
              .map(([code, count]) => `${count} ${code}`)
              .join(", "),
        }),
    table(partitions, {
      partition: ({ name }) => name,
      owner: ({ owner }) => owner,
      state: ({ state }) => state,
      standby: ({ standby }) => standby && `${standby.host}, ${standby.lag} behind`,
      epoch: ({ epoch }) => epoch,
      commits: ({ commits }) => commits,
      rows: ({ rows }) => rows,
      queued: (partition) => partition.queued,
      waiting: ({ waiting }) => waiting,
      problem: ({ problem }) => problem,
    }),
    behind.length === 0
      ? []
      : table(behind, {
          reaction: ({ name }) => name,
          partition: ({ partition }) => partition,
          unread: ({ lag }) => counted(lag, "commit"),
          problem: ({ problem }) => problem,
        }),
    followers.length === 0
      ? []
      : table(followers, {
          follower: ({ id }) => id,
          caller: ({ caller }) => caller,
          projection: ({ projection, version }) => `${projection} v${version}`,
          lag: ({ lag }) => counted(lag, "commit"),
          "lease left": ({ expiresInMs }) => `${(expiresInMs / 1000).toFixed(1)} s`,
        }),
  ];
  return sections.flatMap((lines, index) => (index > 0 && lines.length > 0 ? ["", ...lines] : lines));
}
