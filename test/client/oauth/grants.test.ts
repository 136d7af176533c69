import { beforeAll, expect, test } from "vitest";
import { refreshToken } from "../../../src/index.js";
import { deploymentOn } from "../../support/deployment.js";
import { startProxy } from "../../support/nats/proxy.js";
import { startTestNats } from "../../support/nats/servers.js";
import { authorization, codeOf, grant, redemption } from "../../support/samples/oauth.js";

let nats: Awaited<ReturnType<typeof startTestNats>>;
let deployment: ReturnType<typeof deploymentOn>;
let latch: Awaited<ReturnType<typeof deployment.client>>;
beforeAll(async () => {
  nats = await startTestNats();
  deployment = deploymentOn(nats.url);
  await deployment.host();
  await deployment.js();
  latch = await deployment.client();
});

test("redeeming a code and creating its family is one entry of one commit, in the code's shard", async () => {
  const { id, code } = await latch.oauth.codes.issue(authorization);
  const { familyId } = await latch.oauth.codes.redeem(code, redemption);
  const entries = await deployment.entriesOf("user-client");
  const touching = entries.filter(({ key, events }) =>
    [key, ...events.map(({ key }) => key)].includes(familyId),
  );
  expect(touching).toMatchObject([
    { key: id, events: [{ type: "Redeemed" }, { actor: "refreshToken", type: "Issued", key: familyId }] },
  ]);
  expect(familyId.split("rft_")[0]).toBe(id.split("acd_")[0]);
});

test("whatever is wrong with a token, the refusal is the same", async () => {
  const { refreshToken: token, familyId } = await latch.oauth.refreshTokens.issue(grant);
  const { code } = await latch.oauth.codes.issue(authorization);
  const wrong = [
    undefined,
    ["a.b"],
    "",
    ".",
    "a.b",
    familyId,
    `${token}x`,
    ` ${token}`,
    "a.".repeat(1e5),
    code,
  ];
  wrong.push(token.replace("rft_", "rft_0"), token.replace("g1", "g7"));
  const errors = await Promise.all(
    wrong.map((each) => latch.oauth.refreshTokens.rotate(each, { clientId: "app" }).catch((error) => error)),
  );
  expect([...new Set(errors.map(({ code, message }) => `${code}: ${message}`))]).toEqual([
    expect.stringMatching(/^invalid_grant: /),
  ]);
  expect(await latch.oauth.refreshTokens.inspect(token)).toMatchObject({ id: familyId, rotations: 0 });
});

test("a client revokes its own token, and an unknown token is not an error", async () => {
  const { refreshTokens } = latch.oauth;
  const { refreshToken: token } = await refreshTokens.issue(grant);
  expect(await refreshTokens.revoke("junk", { clientId: "app" })).toBe(false);
  expect(await refreshTokens.revoke(token, { clientId: "other" })).toBe(false);
  expect(await refreshTokens.revoke(token, { clientId: "app" })).toBe(true);
  expect(await refreshTokens.inspect(token)).toBeUndefined();
});

test.each(["direct", "queued"] as const)(
  "a retry after a lost reply does not count as reuse, on the %s lane",
  async (lane) => {
    const proxy = await startProxy(nats);
    const { oauth } = await deployment.client({ servers: proxy.url });
    async function withRepliesLost(commandName: string, call) {
      const id = `${commandName}-${lane}`;
      const restore = proxy.intercept("toClient", (chunk) => (chunk.includes(`"${id}"`) ? "cut" : undefined));
      const error = await call({ id, lane, timeoutMs: 500 }).catch((thrown) => thrown);
      expect(["timeout", "unavailable"]).toContain(error.code);
      const logged = async () =>
        (await deployment.entriesOf("user-client")).filter((entry) => entry.id === id);
      await expect.poll(logged).toHaveLength(1);
      restore();
      let result: unknown;
      await expect.poll(async () => (result = await error.retry())).toBeDefined();
      expect(await logged()).toHaveLength(1);
      return result;
    }
    const { code } = await oauth.codes.issue(authorization);
    const first = await withRepliesLost("redeem", (how) => oauth.codes.redeem(code, redemption, how));
    const second = await withRepliesLost("rotate", (how) =>
      oauth.refreshTokens.rotate(first.refreshToken, { clientId: "app" }, how),
    );
    expect(await latch.actor(refreshToken, first.familyId).get()).toMatchObject({
      status: "active",
      rotations: 1,
    });
    expect(await codeOf(oauth.refreshTokens.rotate(second.refreshToken, { clientId: "app" }))).toBe("ok");
  },
);
