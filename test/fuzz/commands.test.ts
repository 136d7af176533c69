// Fuzzes commands: first their validation alone, and then a real host, which must keep serving.
import fc from "fast-check";
import { beforeAll, describe, expect, test, vi } from "vitest";
import type { z } from "zod";
import { builtInActors } from "../../src/actors/index.js";
import { checkEnvelope, parseMessage } from "../../src/engine/protocol/envelope.js";
import { apiKeyIndex, type Latch, sessionIndex, sessionTokenIndex } from "../../src/index.js";
import { builtInProjections } from "../../src/projections/index.js";
import { HttpTransport } from "../../src/server/webhooks/http-transport.js";
import { startTime } from "../../src/testing/index.js";
import { codeOf, oneRegion, plainClient } from "../engine/host/fixtures.js";
import { startClockAt } from "../format/fixture.js";
import { deploymentOn } from "../support/deployment.js";
import { cleanUp, startTestNats } from "../support/nats/servers.js";
import { sampleOf } from "../support/samples/samples.js";
import { fuzz, Outcomes } from "./fuzz.js";
import { byteEdits, editBytes, editJson, jsonEdits, storedLike } from "./mutate.js";

/** Returns a sample with as many optional fields as the schema accepts together. */
function fullSampleOf(schema: z.ZodType) {
  let sample = sampleOf(schema);
  for (const [name, field] of Object.entries(schema.def.shape ?? {})) {
    const fuller = { [name]: sampleOf(field, name), ...sample };
    if (schema.safeParse(fuller).success) sample = fuller;
  }
  return sample;
}

const value = { at: { $date: "2026-01-01T00:00:00.000Z" }, n: { $bigint: "1" }, list: [{ $bytes: "YQ==" }] };
const record = { family: "oauth_links", key: ["a", { $bytes: "YQ==" }] };
const shardingConfig = {
  baseRegions: { enam: 100 },
  groups: { "client-based": { totalShards: 4, overrides: { dpop: 2 }, salts: { a: "b" }, description: "d" } },
  colocationRules: [{ members: ["par", "ciba"] }],
  previousGenerations: [{ generation: 0, totalShards: 2, validUntil: "2031-02-01" }],
};

/** Samples for commands whose handler does the validation, so that no sample can be derived from the schema. */
const explicitSamples = {
  "records.put": { ...record, value, ttlSeconds: 60 },
  "records.batch": {
    ops: [
      { op: "put", ...record, value },
      { op: "delete", family: "identities", key: 1 },
    ],
  },
  "records.scan": { family: record.family, prefix: ["a"], after: record.key, limit: 2 },
  ...Object.fromEntries(["get", "exists", "delete"].map((name) => [`records.${name}`, record])),
  "sharding.put": shardingConfig,
  "sharding.migrate": shardingConfig,
  "sharding.preview": { command: "migrate", data: shardingConfig },
  "peer.put": { fingerprints: ["ed25519:YQ"], resources: { queue: ["a"] } },
  // RSA would take most of the time.
  "keyManager.ensure": { algorithm: "EdDSA", overlapSeconds: 60 },
  "keyManager.rotate": { algorithm: "EdDSA", emergency: true },
};

const commands = builtInActors.flatMap((actor) =>
  Object.entries(actor.commands)
    .filter(([, { internal }]) => !internal)
    .map(([name, command]) => {
      const known = explicitSamples[`${actor.name}.${name}`];
      return {
        actor,
        name,
        command,
        samples: known ? [known] : [sampleOf(command.input), fullSampleOf(command.input)],
      };
    }),
);

test("every command has a sample that its schema accepts", () => {
  const invalid = commands.filter(
    ({ command, samples }) => !samples.every((each) => command.input.safeParse(each).success),
  );
  expect(invalid.map(({ actor, name }) => `${actor.name}.${name}`)).toEqual([]);
});

/** A choice of sample and a list of edits, which are applied to every command in turn. */
const edit = fc.tuple(fc.nat(1), jsonEdits);
const dataOf = ({ samples }, [which, edits]) => editJson(samples.at(-which), edits);

const request = {
  id: "c-1",
  tenant: "t",
  actor: "rateWindow",
  key: "k",
  command: "increment",
  data: { limit: 9 },
};
const messages = storedLike(
  JSON.stringify({ ...request, deadline: "2026-01-01T00:01:00Z", correlationId: "c", remember: "24h" }),
  JSON.stringify([request, { actor: "version", command: "next" }]),
  JSON.stringify({
    actor: "session",
    key: "g1:enam:3:ses_a",
    command: "revoke",
    deadline: startTime + 60_000,
  }),
);

const envelopeOutcomes = ["ok", "invalid_json", "invalid_utf8", "invalid_request"];
fuzz("the wire's bytes", { runs: 600, reaching: envelopeOutcomes }, messages, (bytes) =>
  [parseMessage(bytes)].flat().map(checkEnvelope),
);

fuzz("each command's data", { runs: 40, reaching: ["ok", "invalid_input"] }, edit, (how) => {
  const outcomes = commands.map((each) =>
    each.command.input.safeParse(dataOf(each, how)).success ? "ok" : "invalid_input",
  );
  return new Outcomes(outcomes);
});

describe("a real host", () => {
  let deployment: ReturnType<typeof deploymentOn>;
  let host: Awaited<ReturnType<typeof deployment.host>>;
  let plain: Awaited<ReturnType<typeof plainClient>>;
  let latch: Latch;
  let followers: Awaited<ReturnType<Latch["follow"]>>[];
  let indexes: typeof followers;
  let [secrets, tenants] = [[], 0];

  beforeAll(async () => {
    startClockAt(startTime);
    // Mock the network, so that no mutated URL is ever called.
    const answered = ({ payloads }) => payloads.map(() => ({ afterMs: 0, durationMs: 0, status: 200 }));
    const post = vi
      .spyOn(HttpTransport.prototype, "post")
      .mockImplementation(async (batch) => answered(batch));
    const fetch = vi.spyOn(globalThis, "fetch").mockRejectedValue(new Error("no network in this test"));
    cleanUp(() => [post, fetch].map((spy) => spy.mockRestore()));
    const { url } = await startTestNats();
    deployment = deploymentOn(url, { layout: oneRegion });
    host = await deployment.host();
    [plain, latch] = [await plainClient(url, deployment.namespace), await deployment.client()];
    followers = await Promise.all(builtInProjections.map((each) => latch.follow(each, { allTenants: true })));
    indexes = await Promise.all(
      [apiKeyIndex, sessionTokenIndex, sessionIndex].map((each) => latch.follow(each)),
    );
    const { secret } = await latch.apiKeys.create({ name: "n", scopes: [] });
    const grant = { userId: "u", clientId: "c", scopes: [] };
    secrets = [
      secret,
      (await latch.sessionTokens.mint(secret, { ttlSeconds: 3600 })).secret,
      (await latch.sessions.create({ userId: "u" })).token,
      (await latch.oauth.refreshTokens.issue(grant)).refreshToken,
      (await latch.oauth.par.push({ clientId: "c", parameters: {} })).requestUri,
    ];
  });

  function outcomesOf(replies): Outcomes {
    const codes = [replies].flat().map(codeOf);
    expect(deployment.logged.filter(({ level }) => level === "error")).toEqual([]);
    expect(codes).not.toContain("internal");
    return new Outcomes(codes);
  }

  const lanes = fc.constantFrom(
    ["direct"],
    ["direct", "1.scratch.enam.0"],
    ["queued"],
    ["queued", "1.scratch.enam.0"],
  );
  fuzz(
    "answers any bytes, on each lane",
    { runs: 50, reaching: ["ok", "invalid_json", "invalid_request", "misrouted"] },
    fc.tuple(messages, lanes),
    async ([bytes, [lane, route]]) => outcomesOf(await plain[lane](bytes, route)),
  );

  /** Creates the state that a command acts on, where that is simple, and then sends the command with mutated data. */
  async function sendChanged(each: (typeof commands)[number], how, tenant: string) {
    const { actor, name, command } = each;
    const named = ({ kind, keyedBy }) =>
      actor.per === "key" && !actor.idType && !keyedBy && kind !== "search" ? `k-${name}` : undefined;
    const creator = commands.find(
      (other) => other.actor === actor && ["create", "upsert"].includes(other.command.kind),
    );
    const send = (to, key, data) => plain.direct({ tenant, actor: actor.name, key, command: to.name, data });
    const created =
      creator && creator !== each
        ? await send(creator, named(creator.command), creator.samples[0])
        : undefined;
    const needsId = actor.idType && actor.per === "key" && !["create", "search"].includes(command.kind);
    return send(each, needsId ? created?.result?.id : named(command), dataOf(each, how));
  }

  fuzz(
    "decides each command, whatever its data",
    { runs: 4, reaching: ["ok", "invalid_input", "invalid_config"] },
    edit,
    async (how) => {
      const tenant = `t-${tenants++}`;
      return outcomesOf(await Promise.all(commands.map((each) => sendChanged(each, how, tenant))));
    },
  );

  fuzz(
    "validates any token",
    { runs: 40, reaching: ["valid", "invalid", "invalid_request_uri"] },
    fc.tuple(fc.nat(4), byteEdits),
    async ([which, edits]) => {
      const token = String(editBytes(Buffer.from(secrets[which]), edits));
      const verdicts = [
        ...indexes.map((index) => index.verify(token).valid),
        await latch.sessions.verify(token),
        await latch.oauth.refreshTokens.inspect(token),
      ];
      if (verdicts.some(Boolean)) return new Outcomes(["valid"]);
      if (which === 4) await latch.oauth.par.consume(token, { clientId: "another" });
      return new Outcomes(["invalid"]);
    },
  );

  test("keeps its followers up to date, and leaves a log that the next host can replay", {
    timeout: 600_000,
  }, async () => {
    for (const follower of followers) await follower.catchUp();
    expect(followers.filter((follower) => !follower.isFresh())).toEqual([]);
    await host.stop();
    expect((await deployment.host()).trouble()).toBeUndefined();
    expect(codeOf(await plain.queued({ actor: "version", command: "next" }))).toBe("ok");
    const problems = async () =>
      (await plain.status()).partitions
        .flatMap(({ reactions }) => reactions)
        .filter(({ lag, problem }) => lag > 0 || problem);
    await expect.poll(problems).toEqual([]);
    expect(deployment.logged.filter(({ level }) => level === "error")).toEqual([]);
  });
});
