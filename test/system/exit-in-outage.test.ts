import { once } from "node:events";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { expect, test } from "vitest";
import { root, startNode } from "../support/cli.js";
import { cleanUp, startTestNats } from "../support/nats/servers.js";

const moduleUrl = (path: string) => pathToFileURL(join(root, "dist", path)).href;

/** It closes once both its follower and its host have given up on NATS, by which time they are reconnecting. */
const program = `
  import { setTimeout as delay } from "node:timers/promises";
  import { apiKeyIndex, connect } from "${moduleUrl("index.js")}";
  import { serve } from "${moduleUrl("server/index.js")}";
  const servers = process.argv[1];
  const server = await serve({ nats: { servers }, masterKey: Buffer.alloc(32, 1) });
  const latch = await connect({ servers });
  const keys = await latch.follow(apiKeyIndex, { maxStalenessMs: 20_000 });
  console.log("ready");
  while (keys.isFresh() || !server.trouble()) await delay(100);
  const newcomer = connect({ servers }).catch((error) => error.code);
  await Promise.all([latch.close(), server.stop()]);
  console.log(await newcomer);
`;

test("a process exits by itself after it closes a client and a host, and fails to connect, while NATS is frozen", async () => {
  const nats = await startTestNats();
  const { child, ended } = startNode(["--input-type=module", "--eval", program, nats.url]);
  await Promise.race([once(child.stdout, "data"), ended]);
  nats.pause();
  cleanUp(() => nats.resume());
  expect(await ended).toMatchObject({ code: 0, stdout: "ready\nunavailable\n", stderr: "" });
});
