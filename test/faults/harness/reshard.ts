import { changeSharding } from "../../../src/client/sharding/sharding.js";
import { intakeGroup } from "../../../src/engine/host/cluster/intake-router.js";
import { preferredOwner } from "../../../src/engine/host/cluster/membership.js";
import { readDeployment } from "../../../src/engine/log/deployment.js";
import { partitionsOf } from "../../../src/engine/routing/layout.js";
import { tokenRevocation } from "../../../src/index.js";
import { realNow } from "./clocks.js";
import type { FaultContext } from "./faults.js";
import { fill } from "./full-store.js";

const group = tokenRevocation.group.name;
const fillerSubject = "ballast.queue";

/**
 * Holds revocations in the intake behind a full queue, reshards their tenant, and kills the host that routes the
 * intake.
 */
export async function reshardBehindFullQueue({ testbed, load, random }: FaultContext): Promise<void> {
  const { js, history, hosts } = testbed;
  const tenant = `blocked-${history.calls.length}`;
  const { layout } = await testbed.until("the record is read", () => readDeployment(js));
  const partitions = partitionsOf(layout, tokenRevocation.group);
  const { stream } = js.names.queue(random.pick(partitions));
  const { subjects } = (await testbed.until(`${stream} answers`, () => js.info(stream))).config;
  const listenTo = (all: string[]) =>
    testbed.until(`${stream} is updated`, () => js.manager.streams.update(stream, { subjects: all }));
  await listenTo([...subjects, fillerSubject]);
  await testbed.until(`${stream} is full`, () => fill(js, fillerSubject));

  const calls = Array.from({ length: 60 }, (_, n) => {
    const data = { jti: `jti-${n}`, expiresAt: realNow() + 3_600_000 };
    const request = { id: `${tenant}-${n}`, tenant, actor: tokenRevocation.name, command: "revoke", data };
    return load.begin({ via: "plain", request });
  });
  const payload = JSON.stringify(calls.map(({ request }) => request));
  await testbed.until("the intake holds them", () => js.publish(js.names.intake("admin").subject, payload));
  for (const call of calls) Object.assign(call, { enqueued: true, endedAt: performance.now() });
  const decided = () =>
    [...history.log]
      .filter(([partition]) => partition.includes(group))
      .flatMap(([, commits]) => commits.flatMap(({ entries }) => entries))
      .filter((entry) => entry.tenant === tenant && entry.command === "revoke").length;
  if (partitions.length > 1) await testbed.until("the other queues have had theirs", () => decided() > 0);

  const data = { groups: { [group]: { totalShards: random.pick([7, 48, 64]) } } };
  await testbed.until("the tenant is resharded", () =>
    changeSharding(testbed.clients[0].latch, { command: "migrate", tenant, data }),
  );
  const heartbeats = hosts.map(({ serving }) => ({ id: serving.id, groups: [intakeGroup], declined: [] }));
  const id = preferredOwner(heartbeats, { group: intakeGroup, region: "", name: intakeGroup });
  const intakeRouter = hosts.find(({ serving }) => serving.id === id);
  await intakeRouter.end("SIGKILL");
  await testbed.until(`${stream} has room`, () =>
    js.manager.streams.purge(stream, { filter: fillerSubject }),
  );
  await listenTo(subjects);
  await testbed.startHost(intakeRouter);
}
