// The simplest successful use of each subcommand, by its name in surface.txt. uses.test.ts runs them.
import { createPublicKey } from "node:crypto";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { Webhook } from "standardwebhooks";
import { expect } from "vitest";
import manifest from "../../package.json" with { type: "json" };
import { apiKeyIndex, connect, grants, keyManager, peer, readyFamilies, version } from "../../src/index.js";
import { checkBackup } from "../../src/tools/backup/index.js";
import { callCli, jsonLines, type RunOptions, startCli } from "../support/cli.js";
import { outcomeOf } from "../support/followers.js";
import { cleanUp, tempFolder } from "../support/nats/servers.js";
import { audience, startIssuer } from "../support/samples/issuer.js";
import { sha } from "../support/samples/keys.js";
import { pgpKey, signerOf } from "../support/samples/openpgp.js";
import { startReceiver } from "../support/samples/receiver.js";
import { type ServerFixture, startServerFixture, unique } from "./server-fixture.js";

/** Runs the case's subcommand with these arguments, and returns its output. Throws unless it exits with 0. */
type Run = (args?: string[], options?: RunOptions & { start?: typeof callCli }) => Promise<string>;

/** Matches a line that begins with these cells, or with this field and its value. */
const row = (...cells: unknown[]) => new RegExp(`^ *${cells.join(" +")}( |$)`, "m");

const masterKeyOf = ({ dataDir }: Pick<ServerFixture, "dataDir">) =>
  readFileSync(join(dataDir, "master.key"), "utf8");

/** Returns `valid`, or the reason that the secret is invalid. */
async function verdictOn({ latch }: ServerFixture, secret: string): Promise<string> {
  const keys = await latch.follow(apiKeyIndex);
  cleanUp(() => keys.close());
  return outcomeOf(keys.verify(secret));
}

async function newPeer({ latch }: ServerFixture): Promise<string> {
  const id = unique();
  await latch.actor(peer, id).put({ displayName: "edge" });
  return id;
}

async function newRecord({ latch }: ServerFixture): Promise<string> {
  const key = unique();
  await latch.records().put(readyFamilies.identities, [key], { name: "Ada" });
  return key;
}

async function mayBumpVersion({ dataDir }: ServerFixture, caller: string): Promise<boolean> {
  const latch = await connect({ dataDir, caller, user: "admin" });
  cleanUp(() => latch.close());
  return (await latch.send({ actor: "version", command: "next" })).ok;
}

async function grantedCaller({ latch }: ServerFixture): Promise<string> {
  const [key, rules] = [unique(), [{ tenants: ["default"], actors: ["version"], commands: ["next"] }]];
  await latch.actor(grants, key).put({ rules }, { until: "everywhere" });
  return key;
}

/** A service that is registered until the test ends. `deliver` resolves with a new delivery to it. */
async function newWebhook({ latch }: ServerFixture) {
  const [id, receiver] = [unique(), await startReceiver()];
  const { secret } = await latch.webhooks.register(id, { url: receiver.url, namespaces: [id] });
  async function deliver() {
    await latch.revocations.publish(id, { type: "identity.frozen", subject: "ada" });
    await expect
      .poll(async () => (await latch.webhooks.deliveries(id)).items)
      .toMatchObject([{ status: "delivered" }]);
    return receiver.received[0];
  }
  return { id, secret, receiver, deliver };
}

export const subcommands: Record<string, (run: Run, fixture: ServerFixture) => Promise<void>> = {
  async latchlog(run) {
    expect(await run(["--version"])).toBe(`${manifest.version}\n`);
  },
  async "latchlog audit anchor"(run, { latch }) {
    expect(JSON.parse(await run())).toMatchObject({ log: (await latch.status()).log });
  },
  async "latchlog audit export"(run, { newKey }) {
    const { id } = await newKey();
    expect(jsonLines(await run())).toContainEqual(
      expect.objectContaining({ action: "apiKey.create", key: id }),
    );
  },
  async "latchlog audit public-key"(run, { cwd }) {
    const anchor = JSON.parse((await callCli(["audit", "anchor"], { cwd })).stdout);
    expect(createPublicKey(await run()).export({ format: "jwk" }).x).toBe(anchor.key.x);
  },
  async "latchlog audit query"(run, { newKey }) {
    const { id } = await newKey();
    expect(await run()).toMatch(row("\\S+", "apiKey.create", "ok", "admin", "default", id));
  },
  async "latchlog audit replay"(run, { newKey }) {
    const { id } = await newKey();
    expect(await run()).toContain(`apiKey.create ${id}  ok  by admin in default`);
  },
  async "latchlog audit state"(run, { latch, newKey }) {
    expect(await run(["apiKey", (await newKey()).id])).toMatch(row("status", "active"));
    const next = await latch.actor(version).next();
    expect(await run(["version"])).toMatch(row("position", next.position));
  },
  async "latchlog audit verify"(run, { newKey }) {
    await newKey();
    expect(await run()).toMatch(/^The log is sound: [1-9]/m);
  },
  async "latchlog backup"(run, fixture) {
    const file = unique();
    expect(await run([file])).toMatch(/^Backed up [1-9]/);
    const { summary } = await checkBackup(
      join(fixture.cwd, file),
      Buffer.from(masterKeyOf(fixture), "base64"),
    );
    expect(summary.partitions).toBe((await fixture.latch.status()).partitions.length);
  },
  // test/engine/host/clock-reset.test.ts runs it on partitions that need it.
  async "latchlog clock reset"(run) {
    expect(await run()).toBe("No partition is waiting for a reset.\n");
  },
  async "latchlog doctor"(run) {
    expect(await run()).toBe("Every check has passed.\n");
  },
  async "latchlog grants list"(run, fixture) {
    const caller = await grantedCaller(fixture);
    expect(await run()).toMatch(row(caller, "default", "version", "next"));
  },
  async "latchlog grants put"(run, fixture) {
    const caller = unique();
    await run([caller, "--allow", "version.next"]);
    expect(await mayBumpVersion(fixture, caller)).toBe(true);
  },
  async "latchlog grants remove"(run, fixture) {
    const caller = await grantedCaller(fixture);
    await run([caller]);
    expect(await mayBumpVersion(fixture, caller)).toBe(false);
  },
  async "latchlog jwks get"(run, { latch }) {
    const { kid } = await latch.actor(keyManager).ensure({});
    expect(await run()).toMatch(row(kid, "RS256", "active"));
  },
  async "latchlog jwks rotate"(run, { latch }) {
    const printed = await run();
    const { keys } = await latch.actor(keyManager).get();
    expect(printed).toContain(` key is ${keys[0].publicKey.kid}.`);
  },
  async "latchlog keys create"(run, fixture) {
    const [, secret] = /^secret +(\S+)/m.exec(await run(["--name", "ci"]));
    expect(await verdictOn(fixture, secret)).toBe("valid");
  },
  async "latchlog keys disable"(run, fixture) {
    const { id, secret } = await fixture.newKey();
    await run([id]);
    expect(await verdictOn(fixture, secret)).toBe("disabled");
  },
  async "latchlog keys enable"(run, fixture) {
    const { id, secret } = await fixture.newKey();
    await fixture.latch.apiKeys.disable(id);
    await run([id]);
    expect(await verdictOn(fixture, secret)).toBe("valid");
  },
  async "latchlog keys get"(run, { newKey }) {
    expect(await run([(await newKey(["read"])).id])).toMatch(row("scopes", '\\["read"\\]'));
  },
  async "latchlog keys import"(run, fixture) {
    const secret = unique();
    expect(await run([fixture.file(`key_hash\n${sha(secret)}\n`)])).toContain("1 created");
    expect(await verdictOn(fixture, secret)).toBe("valid");
  },
  async "latchlog keys list"(run, { newKey }) {
    const { id, secret } = await newKey();
    expect(await run()).toMatch(row(id, "ci", secret.slice(0, 10), "active"));
  },
  async "latchlog keys revoke"(run, fixture) {
    const { id, secret } = await fixture.newKey();
    await run([id]);
    expect(await verdictOn(fixture, secret)).toBe("revoked");
  },
  async "latchlog keys rotate"(run, fixture) {
    const old = await fixture.newKey();
    const [, secret] = /^secret +(\S+)/m.exec(await run([old.id]));
    expect(secret).not.toBe(old.secret);
    expect([await verdictOn(fixture, old.secret), await verdictOn(fixture, secret)]).toEqual([
      "valid",
      "valid",
    ]);
  },
  async "latchlog keys update"(run, { latch, newKey }) {
    const { id } = await newKey(["read"], "ada");
    await run([id, "--name", "deploy"]);
    expect(await latch.apiKeys.get(id)).toMatchObject({ name: "deploy", scopes: ["read"], owner: "ada" });
  },
  async "latchlog keys verify"(run, { newKey }) {
    const { id, secret } = await newKey(["read"]);
    expect(await run([secret])).toMatch(new RegExp(`^valid\nid +${id}\n`));
  },
  async "latchlog master-key rotate"(run) {
    const first = await startServerFixture(tempFolder(), { layout: { regions: ["enam"] } });
    const [{ secret }, oldKey] = [await first.newKey(), masterKeyOf(first)];
    await first.latch.close();
    await first.server.stop();
    expect(await run([], { cwd: first.cwd })).toMatch(/^Rewrapped [1-9]/);
    expect(masterKeyOf(first)).not.toBe(oldKey);
    expect(await verdictOn(await startServerFixture(first.cwd), secret)).toBe("valid");
  },
  async "latchlog nats-config"(run, { file }) {
    const callers = file(JSON.stringify({ callers: { billing: { reads: ["access"] } } }));
    expect(await run([callers])).toMatch(/CALLER_billing \{.*"latchlog\.cmd\.billing"/s);
  },
  async "latchlog peers add"(run, { latch }) {
    const id = unique();
    await run([id]);
    expect(await latch.actor(peer, id).get()).toMatchObject({ enabled: true, scopes: [] });
  },
  async "latchlog peers list"(run, fixture) {
    const id = await newPeer(fixture);
    expect(await run()).toMatch(row(id, "edge", true));
  },
  async "latchlog peers remove"(run, fixture) {
    const id = await newPeer(fixture);
    await run([id]);
    await expect(fixture.latch.actor(peer, id).get()).rejects.toMatchObject({ code: "not_found" });
  },
  async "latchlog peers update"(run, fixture) {
    const id = await newPeer(fixture);
    await run([id, "--scope", "push"]);
    const updated = await fixture.latch.actor(peer, id).get();
    expect(updated).toMatchObject({ scopes: ["push"], displayName: "edge", enabled: true });
  },
  async "latchlog rebuild"(run, { newKey }) {
    await newKey();
    expect(await run(["apiKeyIndex"])).toMatch(/^Rebuilt apiKeyIndex from [1-9]/);
  },
  async "latchlog records delete"(run, fixture) {
    const key = await newRecord(fixture);
    expect(await run(["identities", key])).toBe("deleted\n");
    expect(await fixture.latch.records().find(readyFamilies.identities, [key])).toBeUndefined();
  },
  async "latchlog records families"(run) {
    expect(await run()).toMatch(row("identities", "-", false));
  },
  async "latchlog records get"(run, fixture) {
    expect(await run(["identities", await newRecord(fixture)])).toMatch(row("value", '{"name":"Ada"}'));
  },
  async "latchlog records put"(run, { latch }) {
    const key = unique();
    await run(["identities", key, "--value", '{"name": "Ada"}']);
    expect(await latch.records().get(readyFamilies.identities, [key])).toMatchObject({
      value: { name: "Ada" },
    });
  },
  async "latchlog records scan"(run, fixture) {
    const key = await newRecord(fixture);
    expect(await run(["identities"])).toMatch(row(`\\["${key}"\\]`, "\\d+", "-", '{"name":"Ada"}'));
  },
  async "latchlog restore"(run, fixture) {
    const [{ secret }, cwd] = [await fixture.newKey(), tempFolder()];
    await callCli(["backup", join(cwd, "backup")], { cwd: fixture.cwd });
    await run(["backup"], { cwd, env: { LATCHLOG_MASTER_KEY: masterKeyOf(fixture) } });
    expect(await verdictOn(await startServerFixture(cwd), secret)).toBe("valid");
  },
  async "latchlog send"(run, { latch }) {
    const printed = await run(["version.next"]);
    expect(printed).toMatch(row("version", (await latch.actor(version).next()).version - 1));
  },
  async "latchlog serve"(run) {
    async function start(args: string[], { cwd }: RunOptions) {
      const server = startCli(args, { cwd });
      await expect.poll(() => server.output.stdout + server.output.stderr).toContain("Latchlog is serving");
      expect((await callCli(["send", "version.next"], { cwd })).stdout).toMatch(row("version", 1));
      return server.stop();
    }
    // Another program may be using the default port.
    expect(await run(["--http-port", "0"], { start, cwd: tempFolder() })).toMatch(row("HTTP", "http://\\S+"));
  },
  async "latchlog sharding migrate"(run, { resharding, generation }) {
    const { totalShards, next } = await resharding();
    expect(await run(["--shards", `client-based=${totalShards}`])).toContain(`now generation ${next}.`);
    expect(await generation()).toBe(next);
  },
  async "latchlog sharding retire"(run, { earlierGeneration, isRetired }) {
    const generation = await earlierGeneration();
    await run([String(generation)]);
    expect(await isRetired(generation)).toBe(true);
  },
  async "latchlog sharding set"(run, { resharding, generation, file }) {
    const { changed, next } = await resharding();
    expect(await run([file(JSON.stringify(changed))])).toContain(`now generation ${next}.`);
    expect(await generation()).toBe(next);
  },
  async "latchlog sharding show"(run, { resharding }) {
    const { config } = await resharding();
    expect(await run()).toMatch(row("client-based", config.groups["client-based"].totalShards));
  },
  async "latchlog signing keys delete"(run, { storedPgpKey, pgpKeyIds }) {
    const { keyId } = await storedPgpKey();
    expect(await run([keyId])).toBe(`deleted ${keyId}\n`);
    expect(await pgpKeyIds()).not.toContain(keyId);
  },
  async "latchlog signing keys list"(run, { storedPgpKey }) {
    const { keyId } = await storedPgpKey();
    expect(await run()).toMatch(row(keyId, ".*", "Release Bot"));
  },
  async "latchlog signing keys store"(run, { file, pgpKeyIds }) {
    const { keyId, privateKey } = await pgpKey();
    expect(await run([file(privateKey)])).toBe(`stored ${keyId}\n`);
    expect(await pgpKeyIds()).toContain(keyId);
  },
  async "latchlog signing public-key"(run, { storedPgpKey }) {
    const { keyId, publicKey } = await storedPgpKey();
    expect(await run([keyId])).toBe(publicKey);
  },
  async "latchlog signing sign"(run, { storedPgpKey, trustedIssuer }) {
    const [{ keyId, publicKey }, issuer] = await Promise.all([storedPgpKey(), trustedIssuer()]);
    const env = { LATCHLOG_OIDC_TOKEN: await issuer.token() };
    expect(await signerOf(await run([keyId], { env, input: "a commit" }), "a commit", publicKey)).toBe(keyId);
  },
  async "latchlog signing subjects add"(run, { trustIds }) {
    const { url } = await startIssuer();
    const [, id] = /^added (\S+)/.exec(await run(["repo:acme/app", "--issuer", url, "--audience", audience]));
    expect(await trustIds()).toContain(id);
  },
  async "latchlog signing subjects list"(run, { trustedIssuer }) {
    const { id, url } = await trustedIssuer();
    expect(await run()).toMatch(row(id, url, audience, "repo:acme/app"));
  },
  async "latchlog signing subjects remove"(run, { trustedIssuer, trustIds }) {
    const { id } = await trustedIssuer();
    await run([id]);
    expect(await trustIds()).not.toContain(id);
  },
  async "latchlog status"(run) {
    expect(await run()).toMatch(/^served +(\d+) of \1 partitions, by 1 host$/m);
  },
  async "latchlog subjects freeze"(run, fixture) {
    const owner = unique();
    const { secret } = await fixture.newKey([], owner);
    await run([owner]);
    expect(await verdictOn(fixture, secret)).toBe("frozen");
  },
  async "latchlog subjects unfreeze"(run, fixture) {
    const owner = unique();
    const { secret } = await fixture.newKey([], owner);
    await fixture.latch.subjects.freeze(owner);
    await run([owner]);
    expect(await verdictOn(fixture, secret)).toBe("valid");
  },
  async "latchlog webhooks deliveries"(run, fixture) {
    const { id, deliver } = await newWebhook(fixture);
    await deliver();
    expect(await run([id])).toMatch(row(1, "identity.frozen", "delivered", 200));
  },
  async "latchlog webhooks list"(run, fixture) {
    const { id, receiver } = await newWebhook(fixture);
    expect(await run()).toMatch(row(id, ".*", receiver.url));
  },
  async "latchlog webhooks register"(run, { latch }) {
    const [id, { url, received }] = [unique(), await startReceiver()];
    const secret = (await run([id, url])).trim();
    // This webhook subscribes to every namespace, so it must not outlive its receiver.
    cleanUp(() => latch.webhooks.remove(id));
    await latch.revocations.publish(id, { type: "identity.frozen", subject: id });
    const delivery = () => received.find(({ body }) => body.includes(id));
    await expect.poll(delivery).toBeDefined();
    const { body, headers } = delivery();
    expect(new Webhook(secret).verify(body, headers)).toMatchObject({ data: { subject: id } });
  },
  async "latchlog webhooks remove"(run, fixture) {
    const { id } = await newWebhook(fixture);
    await run([id]);
    await expect(fixture.latch.webhooks.get(id)).rejects.toMatchObject({ code: "not_found" });
  },
  async "latchlog webhooks resend"(run, fixture) {
    const { id, receiver, deliver } = await newWebhook(fixture);
    await deliver();
    await run([id, "1"]);
    await expect.poll(receiver.subjects).toEqual(["ada", "ada"]);
  },
  async "latchlog webhooks rotate"(run, fixture) {
    const { id, secret: old, deliver } = await newWebhook(fixture);
    const secret = (await run([id])).trim();
    const { body, headers } = await deliver();
    expect(secret).not.toBe(old);
    for (const each of [old, secret])
      expect(new Webhook(each).verify(body, headers)).toEqual(JSON.parse(body));
  },
  async "latchlog webhooks update"(run, fixture) {
    const { id, receiver } = await newWebhook(fixture);
    const url = `${receiver.url}/moved`;
    await run([id, "--url", url]);
    expect(await fixture.latch.webhooks.get(id)).toMatchObject({ url, namespaces: [id] });
  },
};
