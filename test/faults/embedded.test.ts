import { spawn } from "node:child_process";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { expect, test } from "vitest";
import { connect, defineProjection, UnsettledError, version } from "../../src/index.js";
import { cleanUp, tempFolder } from "../support/nats/servers.js";

const bin = join(import.meta.dirname, "../../dist/cli/main.js");
const kills = 5;
const callers = 16;

/** This projection has no `seed`, so its follower replays the whole log. */
const advances = defineProjection({
  name: "advances",
  initial: (): number[] => [],
  folds: (fold) => [fold(version, { on: { Advanced: (all, data) => void all.push(data.version) } })],
  reads: (all) => ({ all: () => all }),
});

/** Starts `latchlog serve`. Resolves, once it is serving, to a function that kills it and its nats-server. */
async function startServe(dataDir: string): Promise<() => Promise<unknown>> {
  const child = spawn(process.execPath, [bin, "serve", "--data", dataDir, "--http-port", "0", "--json"]);
  const exited = once(child, "close");
  cleanUp(() => child.kill("SIGTERM") && exited);
  let errors = "";
  child.stderr.on("data", (text) => (errors += text));
  const [line] = await Promise.race([once(createInterface({ input: child.stdout }), "line"), exited]);
  expect(String(line), errors).toContain('"serving":true');
  const natsPid = Number(readFileSync(join(dataDir, "nats", "nats.pid"), "utf8"));
  return () => {
    child.kill("SIGKILL");
    process.kill(natsPid, "SIGKILL");
    return exited;
  };
}

test("each acknowledged command is logged once when serve and its NATS server are killed repeatedly", {
  timeout: 300_000,
}, async () => {
  const dataDir = tempFolder();
  let kill = await startServe(dataDir);
  const latch = await connect({ dataDir, timeoutMs: 3000 });
  cleanUp(() => latch.close());

  const acknowledged: number[] = [];
  let isOver = false;
  const settle = (error: unknown) =>
    error instanceof UnsettledError ? error.retry().catch(settle) : Promise.reject(error);
  const load = Promise.all(
    Array.from({ length: callers }, async (_, caller) => {
      const lane = caller % 2 ? "direct" : "queued";
      while (!isOver)
        acknowledged.push((await latch.actor(version).next({}, { lane }).catch(settle)).version);
    }),
  );
  const moreAreServed = () =>
    Promise.race([load, expect.poll(() => acknowledged.length).toBeGreaterThan(acknowledged.length + 300)]);

  for (let iteration = 0; iteration < kills; iteration++) {
    await moreAreServed();
    await kill();
    kill = await startServe(dataDir);
  }
  await moreAreServed();
  isOver = true;
  await load;

  // Every call has a known outcome, so a command that was applied twice would leave a gap in the acknowledged versions.
  const counted = acknowledged.map((_, index) => index + 1);
  expect(acknowledged.toSorted((a, b) => a - b)).toEqual(counted);
  expect((await latch.follow(advances)).all()).toEqual(counted);
});
