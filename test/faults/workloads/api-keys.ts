import { hash } from "node:crypto";
import { apiKeyIndex, UnsettledError } from "../../../src/index.js";
import { realNow } from "../harness/clocks.js";
import { type CallSpec, type Load, lanes, type Workload } from "../harness/load.js";
import type { SeededRandom } from "../harness/seeded-random.js";

const dayMs = 86_400_000;
const secretOf = (key: string) => `lk_${key}`;

/** Creates and revokes API keys while followers verify them. A clock that is a year ahead would expire every key. */
export async function apiKeys(load: Load, random: SeededRandom): Promise<Workload> {
  const { testbed } = load;
  const { clients, history } = testbed;
  const followers = {
    "the default follower": await clients[0].latch.follow(apiKeyIndex),
    // This follower's lease is shorter than a fault, so "everywhere" can resolve while it is still disconnected.
    "the strict follower": await clients[1].latch.follow(apiKeyIndex, { maxStalenessMs: 1000 }),
  };
  const keys: string[] = [];
  const live: string[] = [];

  const expired = await clients[0].latch.apiKeys.create(
    { name: "brief", scopes: [], expiresAt: realNow() + 5000 },
    { tenant: "brief" },
  );
  const expiredBy = realNow() + 6000;
  const watcher = await clients[0].latch.follow(apiKeyIndex, { tenant: "brief", reportUsage: false });

  /** Whatever the clocks say, the short-lived key must stay expired, and the one-day keys must not expire. */
  function checkExpiry(): void {
    if (realNow() > expiredBy && watcher.verify(expired.secret).valid)
      testbed.abort("expiry", "a follower accepted an expired key");
    if (live.length > 0 && followers["the default follower"].verify(secretOf(live[0])).reason === "expired")
      testbed.abort("expiry", "a follower took a live key for expired");
  }

  function create(via: CallSpec["via"]): CallSpec {
    const key = `key-${keys.length}`;
    keys.push(key);
    const data = {
      hash: hash("sha256", secretOf(key)),
      name: key,
      scopes: [],
      expiresAt: realNow() + dayMs,
    };
    return { via, request: { actor: "apiKey", key, command: "create", data } };
  }

  const revoke = (key: string, via: CallSpec["via"]): CallSpec => ({
    via,
    request: { actor: "apiKey", key, command: "revoke" },
  });

  async function revokeEverywhere(key: string): Promise<void> {
    const call = load.begin(revoke(key, random.pick(lanes)));
    try {
      const options = { lane: call.via, until: "everywhere", timeoutMs: 8000 };
      call.reply = await random.pick(clients).latch.send(call.request, options);
      if (!call.reply.ok) return;
      for (const [follower, index] of Object.entries(followers)) {
        history.afterEverywhere.push({ follower, key, valid: index.verify(secretOf(key)).valid });
      }
    } catch (error) {
      if (error instanceof UnsettledError && error.position) call.enqueued = true;
      else if (!testbed.isOver) call.unknown = error.code;
    } finally {
      call.endedAt = performance.now();
    }
  }

  function verdictsOf(index: (typeof followers)["the default follower"]): Map<string, string> {
    const verdicts = keys.map((key): [string, string] => [
      key,
      index.verify(secretOf(key)).reason ?? "valid",
    ]);
    return new Map(verdicts.filter(([, verdict]) => verdict !== "unknown"));
  }

  return {
    stepsPerSecond: 8,
    async step() {
      checkExpiry();
      if (live.length < 5 || random.chance(0.55)) {
        const { request, reply } = await load.call(random.pick(clients), create(random.pick(lanes)));
        if (reply?.ok) live.push(request.key);
        return;
      }
      const [key] = live.splice(Math.floor(random.below(live.length)), 1);
      if (random.chance(0.7)) await revokeEverywhere(key);
      else await load.call(random.pick(clients), revoke(key, random.pick([...lanes, "enqueue"])));
    },
    probes: [
      ...lanes.map((lane) => () => load.probe(clients[0], create(lane))),
      ...Object.values(followers).map((index) => async () => index.isFresh()),
    ],
    async finish() {
      const all = { ...followers, "a new follower": await clients[0].latch.follow(apiKeyIndex) };
      for (const [name, index] of Object.entries(all)) {
        await index.catchUp();
        const state = verdictsOf(index);
        if ([...state.values()].includes("stale")) throw new Error(`${name} is stale`);
        history.followers.push({ name, actor: "apiKey", tenant: "default", state });
      }
    },
  };
}
