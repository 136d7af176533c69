import type { Load, Workload } from "./load.js";
import type { Testbed } from "./testbed.js";

/** How long the system has to recover under full load, before the load is throttled. */
const fullLoadMs = 20_000;

/** Waits until every partition in use serves both lanes, every follower is fresh, and every host is healthy. */
export async function waitForRecovery(load: Load, running: readonly Workload[]): Promise<void> {
  const { testbed } = load;
  // A call that times out stays in its queue. On a busy machine that backlog would never clear under full load, so
  // throttle the load if recovery is slow.
  const throttleTimer = setTimeout(() => {
    load.isThrottled = true;
  }, fullLoadMs);
  await Promise.all([
    ...running.flatMap(({ probes }, at) =>
      probes.map((probe, index) => testbed.until(`probe ${index} of workload ${at} is served`, probe)),
    ),
    ...testbed.hosts.map((host) => testbed.until(`${host.name} is healthy`, () => host.isHealthy())),
  ]).finally(() => clearTimeout(throttleTimer));
  load.isThrottled = false;
  testbed.log("run", "served");
}

export async function finishRun(testbed: Testbed, load: Load, running: readonly Workload[]): Promise<void> {
  load.stop();
  await testbed.until("every call has ended", () => load.isIdle);
  // Each probe queues behind the earlier commands, so the queues are drained once the probes are served.
  await waitForRecovery(load, running);
  for (const workload of running) {
    await testbed.until("the followers have caught up", async () => (await workload.finish?.()) ?? true);
  }
  await testbed.until("the whole log has been read", () => testbed.recorder.hasCaughtUp());
  testbed.history.complete = true;
  // Retry the audit, because a concurrent trim can make it fail. A corrupt log fails every time.
  await testbed.until("the log passes an audit", async () => (await testbed.recorder.audit()) ?? true);
}
