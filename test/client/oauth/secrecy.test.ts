import { hash } from "node:crypto";
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, expect, test } from "vitest";
import { builtInActors } from "../../../src/actors/index.js";
import { readAudit, sessionIndex } from "../../../src/index.js";
import { startTestServer } from "../../../src/testing/index.js";
import { cleanUp } from "../../support/nats/servers.js";
import { authorization, codeOf, redemption } from "../../support/samples/oauth.js";
import { singleUseValues } from "../../support/samples/one-time.js";

let server: Awaited<ReturnType<typeof startTestServer>>;
let latch: Awaited<ReturnType<typeof server.connect>>;
let unused = [];
let signedIn: { id: string; token: string };
const secrets: string[] = [];

/** Creates two of each kind of one-time value, and uses one of each. */
beforeAll(async () => {
  server = await startTestServer();
  cleanUp(server.stop);
  latch = await server.connect();
  const makeAll = () => Promise.all(singleUseValues.map(({ make }) => make(latch)));
  const used = await makeAll();
  unused = await makeAll();
  const results = await Promise.all(used.map(({ use }) => use(latch)));
  signedIn = await latch.sessions.create({ userId: "ada" });
  await latch.sessions.merge(signedIn.token, { theme: "dark" });
  await latch.sessions.extend(signedIn.token, { ttlSeconds: 7200 });
  // A code is still valid after a refused redemption, so it must stay secret.
  const { code } = await latch.oauth.codes.issue(authorization);
  await codeOf(latch.oauth.codes.redeem(code, { ...redemption, clientId: "other" }));
  secrets.push(signedIn.token, code, ...results.flatMap(({ refreshToken }) => refreshToken ?? []));
  secrets.push(...[...used, ...unused].flatMap((thing) => thing.secrets));
});

const stringsIn = (value): string[] =>
  typeof value === "string" ? [value] : Object.values(value ?? {}).flatMap(stringsIn);

async function wholeLog() {
  const entries = [];
  for await (const entry of readAudit({}, { dataDir: server.dataDir })) entries.push(entry);
  return entries;
}

test("no secret, proof or short code is in the log or in any file of the data folder", async () => {
  const files = readdirSync(server.dataDir, { recursive: true, withFileTypes: true }).filter((file) =>
    file.isFile(),
  );
  const onDisk = files.map((file) => readFileSync(join(file.parentPath, file.name), "latin1")).join("\n");
  const stored = onDisk + JSON.stringify(await wholeLog());
  // The scan can see what the server has stored.
  expect(onDisk).toContain(hash("sha256", hash("sha256", signedIn.token.split(".").at(-1))));

  const bare = secrets
    .map((secret) => secret.split(".").at(-1))
    .flatMap((each) => [each, each.replace("-", "")]);
  const forms = bare.flatMap((each) => [each, hash("sha256", each), btoa(each)]);
  expect(secrets.length).toBeGreaterThan(30);
  expect(forms.filter((form) => stored.includes(form))).toEqual([]);
});

test("nothing that the log or a strong read shows can be used as a proof, a secret or a code", async () => {
  const entries = await wholeLog();
  const addressed = entries.flatMap(({ actor, key, events }) => [
    { actor, key },
    ...events.map((event) => ({ actor: event.actor ?? actor, key: event.key ?? key })),
  ]);
  const targets = [...new Map(addressed.map((target) => [target.key, target])).values()].filter(
    ({ key }) => key,
  );
  const reads = await Promise.all(targets.map((target) => latch.send({ ...target, command: "get" })));
  const seen = new Set(stringsIn([entries, reads]));
  const digests = [...seen].filter((text) => /^[0-9a-f]{64}$/.test(text));
  /**
   * Returns candidate proofs: every digest in the log, and the hash of every string shown about the target.
   */
  function proofsFor(key: string) {
    const own = [
      entries.filter((entry) => stringsIn(entry).includes(key)),
      reads.find(({ result }) => result?.id === key),
    ];
    return [...digests, ...Array.from(new Set(stringsIn(own)), (text) => hash("sha256", text))];
  }

  // Every other field is valid, so only the proof can cause a refusal.
  const known = { ...redemption, nextVerifier: digests[0], data: {}, txCode: "0" };
  const refusals = new Map<string, Set<string>>();
  for (const target of targets) {
    const { commands } = builtInActors.find(({ name }) => name === target.actor);
    for (const [command, { input }] of Object.entries(commands).filter(
      ([, { input }]) => input.shape?.proof,
    )) {
      const data = Object.fromEntries(Object.entries(known).filter(([field]) => field in input.shape));
      const replies = await Promise.all(
        proofsFor(target.key).map((proof) =>
          latch.send({ ...target, command, data: { ...data, proof } }, { lane: "direct" }),
        ),
      );
      const codes = refusals.get(target.actor) ?? new Set();
      for (const reply of replies) codes.add(reply.ok ? "ok" : reply.error.code);
      refusals.set(target.actor, codes);
    }
  }
  expect(Object.fromEntries([...refusals].map(([actor, codes]) => [actor, [...codes].join()]))).toEqual({
    authCode: "invalid_grant",
    refreshToken: "invalid_grant",
    session: "invalid_session",
    par: "invalid_request_uri",
    deviceCode: "invalid_grant",
    ciba: "invalid_grant",
    credentialOffer: "invalid_grant",
    vpRequest: "invalid_nonce",
  });

  for (const target of targets.filter(({ actor }) => actor === "challenge")) {
    const { mac } = entries.find(({ key }) => key === target.key).events[0].data;
    const reply = await latch.send({ ...target, command: "consume", data: { type: "otp", value: mac } });
    expect(reply.ok).toBe(false);
  }
  const sessions = await latch.follow(sessionIndex);
  expect([...seen].filter((text) => sessions.verify(`${signedIn.id}.${text}`).valid)).toEqual([]);

  // None of those attempts spent or revoked anything.
  expect(sessions.verify(signedIn.token).valid).toBe(true);
  expect(await Promise.all(unused.map(({ use }) => codeOf(use(latch))))).toEqual(unused.map(() => "ok"));
});
