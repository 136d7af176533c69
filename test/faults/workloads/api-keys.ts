import { hash } from "node:crypto";
import { apiKeyIndex, UnsettledError } from "../../../src/index.js";
import { trueNow } from "../harness/clocks.js";
import type { Dice } from "../harness/dice.js";
import { type Intent, type Load, lanes, type Workload } from "../harness/load.js";

const dayMs = 86_400_000;
const secretOf = (key: string) => `lk_${key}`;

/** Keys are made and revoked while followers verify them. Each would expire under a clock a year ahead. */
export async function apiKeys(load: Load, dice: Dice): Promise<Workload> {
  const { world } = load;
  const { clients, history } = world;
  const followers = {
    "the usual follower": await clients[0].latch.follow(apiKeyIndex),
    // Its lease runs out within a fault, so "everywhere" resolves while it is still cut off.
    "the strict follower": await clients[1].latch.follow(apiKeyIndex, { maxStalenessMs: 1000 }),
  };
  const keys: string[] = [];
  const live: string[] = [];

  const expired = await clients[0].latch.apiKeys.create(
    { name: "brief", scopes: [], expiresAt: trueNow() + 5000 },
    { tenant: "brief" },
  );
  const expiredBy = trueNow() + 6000;
  const watcher = await clients[0].latch.follow(apiKeyIndex, { tenant: "brief", reportUsage: false });

  /** Whatever a clock is set to, the brief key stays expired, and the others, which last a day, do not expire. */
  function checkExpiry(): void {
    if (trueNow() > expiredBy && watcher.verify(expired.secret).valid)
      world.abandon("expiry", "a follower accepted an expired key");
    if (live.length > 0 && followers["the usual follower"].verify(secretOf(live[0])).reason === "expired")
      world.abandon("expiry", "a follower took a live key for expired");
  }

  function create(via: Intent["via"]): Intent {
    const key = `key-${keys.length}`;
    keys.push(key);
    const data = {
      hash: hash("sha256", secretOf(key)),
      name: key,
      scopes: [],
      expiresAt: trueNow() + dayMs,
    };
    return { via, request: { actor: "apiKey", key, command: "create", data } };
  }

  const revoke = (key: string, via: Intent["via"]): Intent => ({
    via,
    request: { actor: "apiKey", key, command: "revoke" },
  });

  async function revokeEverywhere(key: string): Promise<void> {
    const call = load.begin(revoke(key, dice.pick(lanes)));
    try {
      const options = { lane: call.via, until: "everywhere", timeoutMs: 8000 };
      call.reply = await dice.pick(clients).latch.send(call.request, options);
      if (!call.reply.ok) return;
      for (const [follower, index] of Object.entries(followers)) {
        history.afterEverywhere.push({ follower, key, valid: index.verify(secretOf(key)).valid });
      }
    } catch (error) {
      if (error instanceof UnsettledError && error.position) call.held = true;
      else if (!world.isOver) call.unknown = error.code;
    } finally {
      call.endedAt = performance.now();
    }
  }

  function verdictsOf(index: (typeof followers)["the usual follower"]): Map<string, string> {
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
      if (live.length < 5 || dice.chance(0.55)) {
        const { request, reply } = await load.call(dice.pick(clients), create(dice.pick(lanes)));
        if (reply?.ok) live.push(request.key);
        return;
      }
      const [key] = live.splice(Math.floor(dice.below(live.length)), 1);
      if (dice.chance(0.7)) await revokeEverywhere(key);
      else await load.call(dice.pick(clients), revoke(key, dice.pick([...lanes, "enqueue"])));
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
