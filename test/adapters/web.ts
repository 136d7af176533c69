import { once } from "node:events";
import { createServer } from "node:http";
import { grants } from "../../src/index.js";
import type { deploymentOn } from "../support/deployment.js";
import { cleanUp } from "../support/nats/servers.js";

/** Serves a request listener on a free loopback port, and gives its URL. */
export async function listen(listener, options = {}): Promise<string> {
  const server = createServer(options, listener).listen(0, "127.0.0.1");
  await once(server, "listening");
  cleanUp(() => server.close().closeAllConnections());
  return `http://127.0.0.1:${server.address().port}`;
}

/** Lets a caller send these commands, each written as `actor.command`, and no others. */
export async function grant(deployment: ReturnType<typeof deploymentOn>, caller: string, allowed: string[]) {
  const rules = allowed
    .map((name) => name.split("."))
    .map(([actor, command]) => ({ tenants: ["*"], actors: [actor], commands: [command] }));
  await (await deployment.client()).actor(grants, caller).put({ rules }, { until: "everywhere" });
}
