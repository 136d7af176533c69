import { expect, test } from "vitest";
import { deploymentOn } from "../support/deployment.js";
import { startProxy } from "../support/nats/proxy.js";
import { startTestNats } from "../support/nats/servers.js";
import { sha } from "../support/samples/keys.js";

test.each(["direct", "queued"] as const)(
  "on the %s lane, the client ignores a late refusal of an earlier attempt when a retry was applied",
  async (lane) => {
    const nats = await startTestNats();
    const proxy = await startProxy(nats);
    const deployment = deploymentOn(nats.url);
    await deployment.host();
    const [slow, other] = [await deployment.client({ servers: proxy.url }), await deployment.client()];

    // Hold back the refusal and everything after it, until the reply to a later attempt has arrived too.
    const held: Buffer[] = [];
    const release = proxy.intercept("toClient", (chunk) => {
      if (held.length === 0 && !chunk.includes("not_found")) return undefined;
      held.push(chunk);
      if (!chunk.includes('"ok":true')) return "drop";
      release();
      return Buffer.concat(held);
    });
    const reply = slow.send({ actor: "apiKey", key: "k", command: "revoke" }, { lane, timeoutMs: 60_000 });
    await expect.poll(() => held.length).toBeGreaterThan(0);
    const data = { hash: sha("k"), name: "k", scopes: [] };
    await other.send({ actor: "apiKey", key: "k", command: "create", data });

    expect(await reply).toMatchObject({ ok: true });
    expect((await deployment.entriesOf("access")).map(({ command }) => command)).toEqual([
      "create",
      "revoke",
    ]);
  },
);
