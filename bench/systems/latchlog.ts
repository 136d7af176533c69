import type { Lane } from "../../dist/index.js";
import { gauges } from "../harness/gauges.js";
import { type Deployment, type Host, type Replicas, startDeployment } from "../latchlog/deployment.js";
import { Families } from "../latchlog/families.js";
import type { LogInspector } from "../latchlog/log-inspector.js";
import { SignIns } from "../latchlog/sign-ins.js";
import { Tokens } from "../latchlog/tokens.js";
import { keyCount, type RunningSystem, type Stored, type System } from "./system.js";

/** One kind of work, through Latchlog's client. `group` is undefined if it writes to several groups. */
interface Client {
  readonly group: string | undefined;
  readonly inspector: LogInspector;
  stored(): Promise<Stored>;
  close(): Promise<unknown>;
}

/** Rotates real refresh tokens. */
export function refreshTokens(lane: Lane): System {
  return systemOf(
    1,
    (url) => Families.issue(url, keyCount),
    (families, index) => families.rotate(index, lane),
  );
}

/** Does just what the peers do: a counter and a verifier. */
export function plain(lane: Lane, replicas: Replicas): System {
  return systemOf(
    replicas,
    (url) => Tokens.issue(url, keyCount),
    (tokens, index) => tokens.rotate(index, lane),
  );
}

export function signIns(replicas: Replicas): System {
  return systemOf(replicas, SignIns.open, (client) => client.change());
}

function systemOf<C extends Client>(
  replicas: Replicas,
  open: (url: string) => Promise<C>,
  change: (client: C, keyIndex: number) => Promise<unknown>,
): System {
  return {
    async start(workspace) {
      const deployment = await startDeployment(workspace, replicas);
      const host = await deployment.startHost();
      const client = await open(deployment.url);
      const nats = `nats-server ${client.inspector.nats.info?.version}, sync_interval always`;
      return {
        description: `one host, ${replicas === 1 ? "one NATS server" : "three NATS servers"}, ${nats}`,
        change: (keyIndex) => change(client, keyIndex),
        ...(await instrument(deployment, host, client)),
      };
    },
  };
}

async function instrument(
  { logBytesOnDisk }: Deployment,
  host: Host,
  client: Client,
): Promise<Omit<RunningSystem, "description" | "change">> {
  const takeReading = async () => ({
    clientCpuUs: gauges.cpuUs(),
    hostCpuUs: await host.gauge("cpuUs"),
    ...(await client.inspector.size(client.group)),
  });
  let reading = await takeReading();
  return {
    async details(acknowledged) {
      const before = reading;
      reading = await takeReading();
      return {
        commandsPerCommit: acknowledged / (reading.commits - before.commits),
        bytesPerEntry: (reading.bytes - before.bytes) / acknowledged,
        hostCpuUs: (reading.hostCpuUs - before.hostCpuUs) / acknowledged,
        clientCpuUs: (reading.clientCpuUs - before.clientCpuUs) / acknowledged,
      };
    },
    async profile(prefix, work) {
      await Promise.all([host.gauge("startProfile"), gauges.startProfile()]);
      await work();
      await Promise.all([
        host.gauge("saveProfile", `${prefix}.host.cpuprofile`),
        gauges.saveProfile(`${prefix}.load.cpuprofile`),
      ]);
    },
    async footprint(acknowledged) {
      const { bytes } = await client.inspector.size();
      const { all, newest } = logBytesOnDisk();
      const logBytes = bytes / acknowledged;
      // A log's newest block is not compressed yet. Leave it out, because it is a negligible part of a long log.
      const onDisk = all > newest && { diskBytes: (logBytes * (all - newest)) / (bytes - newest) };
      return { logBytes, ...onDisk, ...(await client.inspector.reservations()) };
    },
    stored: () => client.stored(),
    stop: () => client.close(),
  };
}
