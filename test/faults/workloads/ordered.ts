import { setTimeout as sleep } from "node:timers/promises";
import { headers } from "nats";
import type { Call } from "../harness/history.js";
import type { Load, Workload } from "../harness/load.js";
import type { SeededRandom } from "../harness/seeded-random.js";
import { nextVersion } from "./versions.js";

/** One client's queued commands to one partition, sent without waiting for each other. */
export function orderedByClient(load: Load, random: SeededRandom): Workload {
  const client = load.testbed.clients[1];
  const spec = (via: Call["via"]) => ({ ...nextVersion("by-client", via), sequence: "the client's line" });
  return {
    stepsPerSecond: 6,
    step: () => Promise.all([1, 2].map(() => load.call(client, spec(random.pick(["queued", "enqueue"]))))),
    probes: [() => load.probe(client, spec("queued"))],
  };
}

/** Simulates a service with only a NATS client. It publishes to the intake, and retries until JetStream confirms. */
export async function orderedByPlainJson(load: Load, random: SeededRandom): Promise<Workload> {
  const { testbed } = load;
  const nats = await testbed.connectPlain();

  const inbox = "_INBOX.ordered";
  const replyTo = headers();
  replyTo.set("Latchlog-Reply-To", inbox);
  const byId = new Map<string, Call>();
  nats.subscribe(inbox, {
    callback(_, message) {
      for (const reply of message.json()) {
        const call = byId.get(reply.id);
        if (call.reply || reply.error?.code === "unavailable") continue;
        Object.assign(call, { reply, endedAt: performance.now() });
      }
    },
  });

  async function publish(count: number): Promise<Call[]> {
    const calls = Array.from({ length: count }, () => {
      const { request } = nextVersion("by-plain-json", "plain");
      const id = `plain-${byId.size}`;
      byId.set(id, load.begin({ via: "plain", request: { ...request, id }, sequence: "the intake's line" }));
      return byId.get(id);
    });
    const payload = JSON.stringify(calls.map(({ request }) => request));
    while (!testbed.isOver) {
      const ack = await nats
        .request("latchlog.cmd.admin", payload, { headers: replyTo, timeout: 1000 })
        .catch(() => undefined);
      if (ack && !ack.json().error) {
        for (const call of calls)
          Object.assign(call, { enqueued: true, endedAt: call.endedAt ?? performance.now() });
        break;
      }
      await sleep(100);
    }
    return calls;
  }

  let last: Promise<unknown> = Promise.resolve();
  function inTurn(count: number): Promise<Call[]> {
    const calls = last.then(() => publish(count));
    last = calls;
    return calls;
  }

  return {
    stepsPerSecond: 4,
    step: () => inTurn(random.pick([1, 3])),
    probes: [
      async () => {
        const [call] = await inTurn(1);
        // Wait only briefly, because the reply is lost if the host that forwarded the command dies.
        for (let waits = 0; !call.reply && waits < 50; waits++) await sleep(20);
        return call.reply?.ok === true;
      },
    ],
  };
}
