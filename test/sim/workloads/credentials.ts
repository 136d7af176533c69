import { hash } from "node:crypto";
import { apiKeyIndex, UnsettledError } from "../../../src/index.js";
import { entriesIn } from "../../faults/harness/history.js";
import { type Load, lanes, type Workload } from "../../faults/harness/load.js";
import type { SeededRandom } from "../../faults/harness/seeded-random.js";
import type { SimulatedTestbed } from "../harness/simulated-testbed.js";

const tenant = "credentials";
const checkEveryMs = 100;
/** How far a client's estimate of NATS's clock may be wrong. */
const clockErrorMs = 500;
/** The longest that a deposed NATS leader is still believed. */
const outOfContactMs = 3000;

interface Key {
  readonly id: string;
  readonly expiresAt: number;
  revokedAt?: number;
  isRevokedEverywhere?: boolean;
}

/**
 * Creates API keys that soon expire or are revoked, while followers start, stop and die. Ten times a second, every
 * follower is asked about the recent keys. A subscriber reads the feed of revocations throughout.
 */
export async function credentials(load: Load, random: SeededRandom): Promise<Workload> {
  const testbed: SimulatedTestbed = load.testbed;
  const followers = new Set();
  const keys: Key[] = [];
  const feed = [];
  testbed.clients[1].latch.revocations.watch({ tenant, after: 0 }).subscribe({
    next: (event) => feed.push(event),
    error: (error) => testbed.abort("feed", `the subscription ended: ${error.code}: ${error.message}`),
  });

  async function addFollower(): Promise<void> {
    const node = await testbed.addNode(`follower-${random.bytes(2).toString("hex")}`, "admin");
    const maxStalenessMs = random.pick([1000, 3000, 15_000]);
    try {
      const latch = await testbed.openClient(node, "admin");
      const index = await latch.follow(apiKeyIndex, { tenant, maxStalenessMs, reportUsage: false });
      followers.add({ node, latch, index, maxStalenessMs });
    } catch (error) {
      testbed.kill(node);
      testbed.count(`followers that could not start (${error.code})`);
      if (!["unavailable", "stale", "timeout"].includes(error.code)) throw error;
    }
  }

  async function replaceFollower(): Promise<void> {
    if (followers.size > 2) {
      const follower = random.pick([...followers]);
      followers.delete(follower);
      if (random.chance(0.7)) await follower.latch.close();
      testbed.kill(follower.node);
    }
    await addFollower();
  }

  function check(key: Key): void {
    const now = Date.now();
    for (const { node, index, maxStalenessMs } of followers) {
      const boundMs = Math.max(maxStalenessMs, 0.75 * maxStalenessMs + outOfContactMs) * 1.001;
      const broken =
        (key.isRevokedEverywhere && ["everywhere", "that was revoked everywhere"]) ||
        (now > key.revokedAt + boundMs && ["staleness", `${now - key.revokedAt} ms after its revocation`]) ||
        (now > key.expiresAt + clockErrorMs && ["expiry", `${now - key.expiresAt} ms after it expired`]);
      if (!broken) continue;
      const verdict = index.verify(key.id);
      testbed.count(`checks of a dead key: ${verdict.reason}`);
      if (verdict.valid) testbed.abort(broken[0], `${node.process.name} accepted ${key.id} ${broken[1]}`);
    }
  }

  async function create(): Promise<void> {
    const id = `credential-${testbed.history.calls.length}`;
    const expiresAt = Date.now() + Math.round(random.pick([random.between(3000, 20_000), 86_400_000]));
    const request = {
      tenant,
      actor: "apiKey",
      key: id,
      command: "create",
      data: { hash: hash("sha256", id), name: id, scopes: [], expiresAt },
    };
    const { reply } = await load.call(random.pick(testbed.clients), { via: random.pick(lanes), request });
    if (reply?.ok) keys.push({ id, expiresAt });
  }

  async function revoke(key: Key): Promise<void> {
    const call = load.begin({
      via: random.pick(lanes),
      request: { tenant, actor: "apiKey", key: key.id, command: "revoke" },
    });
    const until = random.pick(["committed", "everywhere"]);
    try {
      call.reply = await random
        .pick(testbed.clients)
        .latch.send(call.request, { lane: call.via, until, timeoutMs: 20_000 });
      if (!call.reply.ok) return;
      key.revokedAt ??= Date.now();
      key.isRevokedEverywhere ||= until === "everywhere";
      check(key);
    } catch (error) {
      if (error instanceof UnsettledError && error.position) call.enqueued = true;
      else call.unknown = error.code;
    } finally {
      call.endedAt = performance.now();
    }
  }

  await Promise.all([addFollower(), addFollower()]);
  setInterval(() => keys.length > 0 && check(random.pick(keys.slice(-20))), checkEveryMs);

  return {
    stepsPerSecond: 14,
    step() {
      if (random.chance(0.05)) return replaceFollower();
      const key = random.pick(keys.slice(-10).filter(({ revokedAt }) => revokedAt === undefined));
      return key && random.chance(0.4) ? revoke(key) : create();
    },
    probes: [async () => [...followers].every(({ index }) => index.isFresh())],
    async finish() {
      const revoked = entriesIn(testbed.history)
        .filter(({ entry }) => entry.tenant === tenant && entry.events.some(({ type }) => type === "Revoked"))
        .map(({ entry }, index) => `${index + 1} ${entry.key}`);
      const wrong = feed.findIndex(
        ({ sequence, subject }, index) => `${sequence} ${subject}` !== revoked[index],
      );
      if (wrong !== -1)
        testbed.abort(
          "feed",
          `event ${wrong + 1} is ${JSON.stringify(feed[wrong])}, and should be ${revoked[wrong]}`,
        );
      if (feed.length < revoked.length)
        throw new Error(`the feed has ${feed.length} of ${revoked.length} revocations`);
    },
  };
}
