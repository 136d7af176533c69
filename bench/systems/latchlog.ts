import type { Lane } from "../../dist/index.js";
import { gauges } from "../harness/gauges.js";
import type { Workspace } from "../harness/workspace.js";
import { token } from "../latchlog/actors.js";
import { startDeployment } from "../latchlog/deployment.js";
import { Tokens } from "../latchlog/tokens.js";
import { keyCount, type RunningSystem, type System } from "./system.js";

export function on(lane: Lane): System {
  return { start: (workspace) => start(workspace, lane) };
}

async function start(workspace: Workspace, lane: Lane): Promise<RunningSystem> {
  const { url, startHost } = await startDeployment(workspace);
  const host = await startHost();
  const tokens = await Tokens.issue(url, keyCount);
  const takeReading = async () => ({
    clientCpuUs: gauges.cpuUs(),
    hostCpuUs: await host.gauge("cpuUs"),
    ...(await tokens.witness.size(token.group.name)),
  });
  let reading = await takeReading();
  return {
    description: `one host, 3 partitions, nats-server ${tokens.witness.nats.info?.version}, sync_interval always`,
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
