import type { Lane } from "../../dist/index.js";
import { gauges } from "../harness/gauges.js";
import type { Workspace } from "../harness/workspace.js";
import { startDeployment } from "../latchlog/deployment.js";
import { Families } from "../latchlog/families.js";
import { Tokens } from "../latchlog/tokens.js";
import { keyCount, type RunningSystem, type System } from "./system.js";

/** `refresh` rotates real refresh tokens. `plain` does just what the peers do: a counter and a verifier. */
export function on(lane: Lane, work: "refresh" | "plain"): System {
  return { start: (workspace) => start(workspace, lane, work === "refresh" ? Families : Tokens) };
}

async function start(
  workspace: Workspace,
  lane: Lane,
  kind: typeof Families | typeof Tokens,
): Promise<RunningSystem> {
  const { url, startHost } = await startDeployment(workspace);
  const host = await startHost();
  const tokens = await kind.issue(url, keyCount);
  const takeReading = async () => ({
    clientCpuUs: gauges.cpuUs(),
    hostCpuUs: await host.gauge("cpuUs"),
    ...(await tokens.inspector.size(tokens.group)),
  });
  let reading = await takeReading();
  return {
    description: `one host, 3 partitions, nats-server ${tokens.inspector.nats.info?.version}, sync_interval always`,
    change: (keyIndex) => tokens.rotate(keyIndex, lane),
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
    stored: () => tokens.stored(),
    stop: () => tokens.close(),
  };
}
