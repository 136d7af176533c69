import fc from "fast-check";
import { expect, test } from "vitest";
import { usageBucketOf } from "../../src/actors/api-keys/key-usage.js";
import {
  apiKey,
  credential,
  grants,
  keyUsage,
  peer,
  records,
  session,
  sessionToken,
  signOut,
  subject,
  tokenRevocation,
} from "../../src/actors/index.js";
import { keyManager } from "../../src/actors/signing/key-manager.js";
import { builtInProjections } from "../../src/projections/index.js";
import { Scenario } from "../../src/testing/given.js";
import { sha } from "../support/samples/keys.js";

// Few names, so that keys, hashes and tenants collide all the time.
const tenants = ["default", "other"];
const names = ["a", "b", "__proto__"];
const minuteMs = 60_000;

/** Each makes a command from a key, another name and the time. */
const keyCommands = [
  (_, x) => [apiKey, "create", { hash: sha(x), name: x, scopes: [x], owner: x }],
  (_, x, now) => [
    apiKey,
    "create",
    { hash: sha(x), name: x, scopes: ["admin"], expiresAt: now + 9 * minuteMs },
  ],
  (_, x) => [
    apiKey,
    "import",
    { hash: sha(x), name: x, scopes: [], createdAt: 1, revokedAt: x === "a" ? 2 : undefined },
  ],
  (_, x) => [apiKey, "update", { scopes: [x], tags: [x], owner: x === "a" ? null : x, expiresAt: null }],
  (_, x) => [apiKey, "rotate", { hash: sha(x), overlapSeconds: 300 }],
  (_, x) => [apiKey, { a: "disable", b: "enable" }[x] ?? "revoke"],
  (_, x) => [subject, x === "a" ? "freeze" : "unfreeze"],
];
const mint = (key, x) => [
  sessionToken,
  "mint",
  { parentSecret: key, proof: sha(`tk_${x}`), scopes: x === "a" ? undefined : [x] },
];
const sessionId = (name) => `g1:apac:${name.length === 1 ? 0 : 1}:ses_${name}`;
const onSession = (command, data) => (key, x) => [session, command, data(sha(x), x), sessionId(key)];
const signIn = onSession("create", (proof, userId) => ({ verifier: sha(proof), userId, ttlSeconds: 900 }));
const inEach = (read) => tenants.flatMap((tenant) => names.map((name) => read(name, { tenant })));

const cases = {
  apiKeyIndex: [keyCommands, ({ verify }) => names.flatMap((x) => [verify(x), verify(x, { scope: "a" })])],
  sessionTokenIndex: [
    [...keyCommands, mint, mint, mint, () => [sessionToken, "revoke"]],
    ({ verify }) => names.map((x) => verify(`tk_${x}`)),
  ],
  apiKeyDirectory: [
    [
      ...keyCommands,
      (id, x, now) => [keyUsage, "record", { uses: [{ id, at: now - x.length }] }, usageBucketOf(id)],
    ],
    ({ get, list, unusedSince, hasLiveKey }) =>
      inEach((id, where) => [
        get(id, where),
        list(where),
        list({ ...where, includeRevoked: true }),
        unusedSince(9e12, where),
        hasLiveKey(where),
      ]),
  ],
  peerIndex: [
    [
      (_, x) => [peer, "put", { fingerprints: [`f:${x}`], displayName: x, resources: { r: [x] } }],
      (_, x) => [peer, "update", { tokenHash: x === "a" ? null : sha(x), enabled: x !== "b" }],
      (_, x) => [peer, "update", { fingerprints: [`f:${x}`], displayName: null }],
      () => [peer, "remove"],
    ],
    (peers) =>
      inEach((x, where) => [
        peers.resolveFingerprint(`f:${x}`, where),
        peers.resolveToken(x, where),
        peers.list(where),
      ]),
  ],
  credentialIndex: [
    [
      (_, x) => [credential, "put", { keyVersion: 1, salt: "", iv: "AA==", data: btoa(x) }],
      () => [credential, "delete"],
    ],
    ({ get }) => inEach(get),
  ],
  recordIndex: [
    [
      (key, value) => [records, "put", { family: "identities", key, value }, ""],
      (key, value) => [records, "put", { family: "challenges", key, value, keepExpiry: value === "a" }, ""],
      (key, x) => [records, "delete", { family: x === "a" ? "challenges" : "identities", key }, ""],
    ],
    ({ get, scan }) =>
      inEach((key, where) => [
        get("identities", [key], where),
        scan({ family: "challenges", prefix: [], after: [key], limit: 10 }, where),
      ]),
  ],
  grantIndex: [
    [
      (_, x) => [grants, "put", { rules: [{ tenants: [x], actors: ["*"], commands: ["*"] }] }],
      () => [grants, "remove"],
    ],
    ({ list }) => list(),
  ],
  sessionIndex: [
    [
      signIn,
      signIn,
      onSession("merge", (proof, x) => ({ proof, data: { [x]: 1, b: null } })),
      onSession("extend", (proof) => ({ proof })),
      onSession("end", (proof) => ({ proof })),
      (_, userId) => [signOut, "request", { userId }, ""],
    ],
    ({ verify }) => inEach((key, where) => names.map((x) => verify(`${sessionId(key)}.${x}`, where))),
  ],
  revokedTokens: [
    [(jti, x, now) => [tokenRevocation, "revoke", { jti, expiresAt: now + x.length * minuteMs }, ""]],
    ({ check }) => inEach(check),
  ],
  jwksIndex: [
    ["ensure", "rotate", "rotate"].map((command) => (_, x) => {
      const settings = { algorithm: "EdDSA", overlapSeconds: 300, rotateEverySeconds: 600 };
      return [
        keyManager,
        command,
        command === "rotate" ? { ...settings, emergency: x === "a" } : settings,
        "",
      ];
    }),
    ({ jwks }) => tenants.map((tenant) => jwks({ tenant })),
  ],
};

test.each(builtInProjections)(
  "$name: any snapshot plus the later events gives the same answers as the whole log",
  async (projection) => {
    const [commandFactories, observe] = cases[projection.name];
    const [tenant, name, makeCommand] = [tenants, names, commandFactories].map((all) =>
      fc.constantFrom(...all),
    );
    const step = fc.tuple(tenant, name, name, makeCommand, fc.constantFrom(0, 0, 1, minuteMs, 4 * minuteMs));
    const seen = new Set();

    const property = fc.asyncProperty(fc.array(step, { maxLength: 40, size: "max" }), async (steps) => {
      const scenario = new Scenario();
      const snapshots = [];
      for (const [tenant, named, other, makeCommand, ms] of steps) {
        const [actor, command, data = {}, key = named] = makeCommand(named, other, scenario.now);
        const story = await scenario.of(actor, { tenant, key: key || undefined }).whenAsync(command, data);
        expect(story.refusal?.code).not.toBe("invalid_input");
        await story.afterAsync(ms);
        snapshots.push(scenario.snapshot());
      }
      const answers = (from) => observe(scenario.project(projection, { allTenants: true, from }));
      const whole = answers(undefined);
      seen.add(JSON.stringify(whole));
      for (const snapshot of snapshots) expect(answers(snapshot)).toEqual(whole);

      // Tenants and groups are in different partitions, which may be read in any order.
      const groupOf = ({ actor }) => ({ sessionToken: "0", keyUsage: "0" })[actor] ?? "1";
      scenario.entries.sort(
        (a, b) => groupOf(a).localeCompare(groupOf(b)) || b.tenant.localeCompare(a.tenant),
      );
      expect(answers(undefined)).toEqual(whole);
    });
    await fc.assert(property, { seed: 1, numRuns: 60 });
    expect(seen.size, "different outcomes").toBeGreaterThan(8);
  },
);
