// The simplest successful use of each HTTP route, by its name in surface.txt. uses.test.ts runs them.
import { expect } from "vitest";
import { startIssuer } from "../support/samples/issuer.js";
import { pgpKey, signerOf } from "../support/samples/openpgp.js";
import { type ServerFixture, unique } from "./server-fixture.js";

/** Requests the case's route, and throws unless that succeeds. A route under `/admin` gets the admin token. */
type Call = (request?: {
  /** For the `{…}` in the path. */
  param?: string;
  query?: Record<string, string>;
  bearer?: string;
  body?: string | object;
}) => Promise<Response>;

const json = async (response: Promise<Response>) => (await response).json();
const text = async (response: Promise<Response>) => (await response).text();

/** Returns a feed's first event. It calls `publish` once the feed has sent its starting cursor. */
async function firstEvent(response: Response, publish: () => Promise<unknown>) {
  let received = "";
  for await (const chunk of response.body.pipeThrough(new TextDecoderStream())) {
    if (received === "") await publish();
    received += chunk;
    const [, data] = /^data: ?(.*)\n/m.exec(received) ?? [];
    if (data) return JSON.parse(data);
  }
}

export const routes: Record<string, (call: Call, fixture: ServerFixture) => Promise<void>> = {
  async "/admin/audit GET"(call, { newKey }) {
    const { id } = await newKey();
    // The index is built at the first query, which does not wait long for that.
    await expect
      .poll(async () => (await json(call())).items)
      .toContainEqual(expect.objectContaining({ action: "apiKey.create", key: id }));
  },
  async "/admin/audit/anchor GET"(call, { latch }) {
    const { log, partitions } = await latch.status();
    const anchor = await json(call());
    expect([anchor.log, anchor.partitions.length]).toEqual([log, partitions.length]);
  },
  async "/admin/keys GET"(call, { storedPgpKey }) {
    const { keyId } = await storedPgpKey();
    expect((await json(call())).items).toContainEqual(expect.objectContaining({ keyId }));
  },
  async "/admin/keys POST"(call, { pgpKeyIds }) {
    const { keyId, privateKey } = await pgpKey();
    expect(await json(call({ body: { armoredPrivateKey: privateKey } }))).toMatchObject({ keyId });
    expect(await pgpKeyIds()).toContain(keyId);
  },
  async "/admin/keys/{id} DELETE"(call, { storedPgpKey, pgpKeyIds }) {
    const { keyId } = await storedPgpKey();
    expect(await json(call({ param: keyId }))).toEqual({ existed: true });
    expect(await pgpKeyIds()).not.toContain(keyId);
  },
  async "/admin/sharding/config GET"(call, { resharding }) {
    expect(await json(call())).toEqual((await resharding()).config);
  },
  async "/admin/sharding/config PUT"(call, { resharding, generation }) {
    const { changed, next } = await resharding();
    expect(await json(call({ body: changed }))).toMatchObject({ dryRun: false, generation: next });
    expect(await generation()).toBe(next);
  },
  async "/admin/sharding/migrate POST"(call, { resharding, generation }) {
    const { totalShards, next } = await resharding();
    const body = { groups: { "client-based": { totalShards } } };
    expect(await json(call({ body }))).toMatchObject({ dryRun: false, generation: next });
    expect(await generation()).toBe(next);
  },
  async "/admin/sharding/retire POST"(call, { earlierGeneration, isRetired }) {
    const generation = await earlierGeneration();
    await call({ body: { generation } });
    expect(await isRetired(generation)).toBe(true);
  },
  async "/admin/subjects GET"(call, { trustedIssuer }) {
    const { id, url } = await trustedIssuer();
    expect((await json(call())).items).toContainEqual(expect.objectContaining({ id, issuer: url }));
  },
  async "/admin/subjects POST"(call, { trustIds }) {
    const { id } = await json(call({ body: (await startIssuer()).terms() }));
    expect(await trustIds()).toContain(id);
  },
  async "/admin/subjects/{id} DELETE"(call, { trustedIssuer, trustIds }) {
    const { id } = await trustedIssuer();
    expect(await json(call({ param: id }))).toEqual({ id });
    expect(await trustIds()).not.toContain(id);
  },
  async "/feeds/permissions GET"(call, { latch, newKey }) {
    const feed = await call({ bearer: (await newKey(["feeds:permissions"])).secret });
    const change = { type: "grant", subject: unique(), resource: "doc:1", relation: "owner" } as const;
    expect(await firstEvent(feed, () => latch.permissions.publish(change))).toMatchObject(change);
  },
  async "/feeds/revocations/{namespace} GET"(call, { latch, newKey }) {
    const namespace = unique();
    const feed = await call({ param: namespace, bearer: (await newKey(["feeds:revocations"])).secret });
    const event = { type: "identity.frozen", subject: "ada" };
    expect(await firstEvent(feed, () => latch.revocations.publish(namespace, event))).toMatchObject(event);
  },
  async "/health GET"(call) {
    expect(await json(call())).toEqual({ ok: true });
  },
  async "/metrics GET"(call, { newKey }) {
    await newKey();
    expect(await text(call())).toMatch(/^latchlog_commands_total\{.*apiKey.*\} [1-9]/m);
  },
  async "/openapi.json GET"(call) {
    expect(await json(call())).toMatchObject({ openapi: "3.1.0", paths: { "/health": { get: {} } } });
  },
  async "/public-key GET"(call, { storedPgpKey }) {
    const { keyId, publicKey } = await storedPgpKey();
    expect(await text(call({ query: { keyId } }))).toBe(publicKey);
  },
  async "/sign POST"(call, { storedPgpKey, trustedIssuer }) {
    const [{ keyId, publicKey }, issuer] = await Promise.all([storedPgpKey(), trustedIssuer()]);
    const signature = await text(call({ query: { keyId }, bearer: await issuer.token(), body: "a commit" }));
    expect(await signerOf(signature, "a commit", publicKey)).toBe(keyId);
  },
  async "/verify GET"(call, { newKey }) {
    const { id, secret } = await newKey(["read"]);
    const identity = await json(call({ query: { tenant: "default" }, bearer: secret }));
    expect(identity).toEqual({ id, tenant: "default", name: "ci", scopes: ["read"] });
  },
};
