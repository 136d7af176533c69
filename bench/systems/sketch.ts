// A bare sketch of Latchlog's design on one partition. It shows the limit of what that design can reach.
import { join } from "node:path";
import { startNats } from "../../dist/tools/embedded/index.js";
import type { Workspace } from "../harness/workspace.js";
import { LogInspector } from "../latchlog/log-inspector.js";
import { caller, nextVerifier, type RunningSystem } from "./system.js";

interface Call {
  command: object;
  resolve(counter: unknown): void;
}

export async function start(workspace: Workspace): Promise<RunningSystem> {
  const server = await startNats({ folder: join(workspace.folder, "nats") });
  workspace.defer(() => server.stop());
  await workspace.serve(
    process.execPath,
    [join(import.meta.dirname, "sketch.host.js"), server.url],
    /is serving/,
  );
  const inspector = await LogInspector.connect(server.url, "sketch");
  const request = (subject: string, text = "") => inspector.nats.request(subject, text, { timeout: 30_000 });
  let calls: Call[] = [];
  let serial = 0;

  /** Sends the calls of one turn of the event loop in one message. */
  async function flush(): Promise<void> {
    const sent = calls;
    calls = [];
    const reply = await request("sketch.change", JSON.stringify(sent.map(({ command }) => command)));
    const counters = reply.json<number[]>();
    for (const [index, { resolve }] of sent.entries()) resolve(counters[index]);
  }

  return {
    description: "validation, a Map of command IDs, a hash chain and a guarded append; direct, one partition",
    change: (key) =>
      new Promise((resolve) => {
        const command = { id: `command-${serial++}`, caller, key, verifier: nextVerifier() };
        if (calls.push({ command, resolve }) === 1) setImmediate(flush);
      }),
    stored: async () => ({
      counters: (await request("sketch.sum")).json<number>(),
      auditRecords: await inspector.countEntries(),
    }),
    stop: () => inspector.nats.close(),
  };
}
