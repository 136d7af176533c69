import { once } from "node:events";
import { createServer } from "node:http";
import { connect, type Latch } from "../../dist/index.js";
import { forEachIndex, secondsOf, waitUntil } from "../harness/measure.js";
import { type Measurements, progress, type Section } from "../harness/section.js";
import { freePort, type Workspace } from "../harness/workspace.js";
import { startDeployment } from "../latchlog/deployment.js";

const inFlight = 256;

export const feeds: Section = {
  name: "feeds",
  title: "A burst of revocations, 256 in flight, on its way to a subscriber",
  columns: {
    count: "revocations",
    committedPerSecond: "committed /s",
    heardPerSecond: "heard /s",
    lagMs: "last one heard after ms",
    deliveredPerSecond: "delivered /s",
    bytes: "host's bytes for each",
  },
  rows: { published: "published by a service", own: "frozen subjects", webhook: "the same, with a webhook" },

  async run({ keys: scale }, workspace) {
    const count = Math.round(scale / 4);
    const { url, startHost } = await startDeployment(workspace);
    const host = await startHost("--webhook-allow", "127.0.0.1");
    const figures: Measurements["figures"] = {};
    // The first row only warms up the host.
    for (const row of ["warm", "published", "own", "webhook"]) {
      progress(row);
      const latch = await connect({ servers: url, tenant: row });
      workspace.defer(() => latch.close());
      const delivered = row === "webhook" ? await receive(latch, workspace) : undefined;
      const beforeBytes = await host.gauge("liveBytes");
      const startedMs = performance.now();
      const measured = await burst(latch, row === "warm" ? count / 10 : count, row === "published");
      if (delivered) await waitUntil("every delivery", async () => delivered.size === count);
      const deliveredPerSecond = (count * 1000) / (performance.now() - startedMs);
      // Only the `published` row reports this. In the others it would include the frozen subjects as well as the feed.
      const bytes = ((await host.gauge("liveBytes")) - beforeBytes) / count;
      if (row === "warm") continue;
      figures[row] = {
        ...measured,
        ...(delivered && { deliveredPerSecond }),
        ...(row === "published" && { bytes }),
      };
    }
    return { figures };
  },
};

async function burst(latch: Latch, count: number, isPublished: boolean): Promise<Record<string, number>> {
  const namespace = isPublished ? "accounts" : "latchlog";
  const revoke = (index: number): Promise<unknown> =>
    isPublished
      ? latch.revocations.publish(namespace, { type: "identity.frozen", subject: `u-${index}` })
      : latch.subjects.freeze(`u-${index}`);
  const subscribe = async (): Promise<void> => {
    const subjects = new Set<string>();
    for await (const { subject, sequence } of latch.revocations.watch({ namespace, after: 0 })) {
      if (subjects.add(subject).size !== sequence)
        throw new Error(`The feed has a gap or a repeat at ${sequence}.`);
      if (sequence >= count) return;
    }
    throw new Error("The feed ended early.");
  };
  const [heard, committed] = await Promise.all([
    secondsOf(subscribe),
    secondsOf(() => forEachIndex(count, inFlight, revoke)),
  ]);
  return {
    count,
    committedPerSecond: count / committed,
    heardPerSecond: count / heard,
    lagMs: Math.max(0, heard - committed) * 1000,
  };
}

/** Registers a webhook endpoint on loopback, and returns the set that collects the delivered webhook IDs. */
async function receive(latch: Latch, workspace: Workspace): Promise<Set<unknown>> {
  const [ids, port] = [new Set<unknown>(), await freePort()];
  const server = createServer((request, response) => {
    ids.add(request.headers["webhook-id"]);
    response.writeHead(204).end();
  });
  await once(server.listen(port, "127.0.0.1"), "listening");
  workspace.defer(async () => server.close().closeAllConnections());
  await latch.webhooks.register("bench", { url: `http://127.0.0.1:${port}/` });
  return ids;
}
