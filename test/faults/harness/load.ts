import { type Lane, type Request, UnsettledError } from "../../../src/index.js";
import type { Call } from "./history.js";
import type { SeededRandom } from "./seeded-random.js";
import type { Client, Testbed } from "./testbed.js";

export const lanes: readonly Lane[] = ["direct", "queued"];

/** The part of a call's record that the workload supplies. */
export type CallSpec = Omit<Call, "tag" | "sentAt"> & { readonly id?: string };

/** One kind of client traffic. To add a workload, implement this interface and list it in `workloads/index.ts`. */
export interface Workload {
  readonly stepsPerSecond: number;
  /** Performs one unit of work. Slow steps may overlap. */
  step(): Promise<unknown>;
  /**
   * Each probe resolves to whether it was served. Faults target the partitions that the probes use, so the steps must
   * keep those partitions busy.
   */
  readonly probes: readonly (() => Promise<boolean>)[];
  /** Adds the state of the workload's followers to the history. It is called after the load has stopped. */
  finish?(): Promise<void>;
}

/**
 * Limits each workload's concurrency, so that a stalled system does not build up a backlog that overloads the machine.
 */
const maxStepsAtOnce = 20;

/** Makes calls, and writes each into the history. */
export class Load {
  /** While set, only one step in four begins. */
  isThrottled = false;
  private readonly timers: NodeJS.Timeout[] = [];
  private readonly steps = new Set<Promise<unknown>>();

  constructor(
    readonly testbed: Testbed,
    private readonly random: SeededRandom,
  ) {}

  run({ step, stepsPerSecond }: Workload): void {
    let [running, ticks] = [0, 0];
    const begin = () => {
      if (running >= maxStepsAtOnce || (this.isThrottled && ticks++ % 4 > 0)) return;
      running++;
      const work = step()
        .catch((error) => this.testbed.abort("workload", error.stack))
        .finally(() => {
          running--;
          this.steps.delete(work);
        });
      this.steps.add(work);
    };
    this.timers.push(setInterval(begin, 1000 / stepsPerSecond));
  }

  stop(): void {
    for (const timer of this.timers) clearInterval(timer);
  }

  get isIdle(): boolean {
    return this.steps.size === 0;
  }

  /** Adds a call to the history. The caller must send its `request` and record the outcome. */
  begin(spec: CallSpec): Call {
    const { calls } = this.testbed.history;
    const tag = `${spec.isProbe ? "probe" : "call"}-${calls.length}`;
    const request: Request = { ...spec.request, correlationId: tag };
    calls.push({ ...spec, request, tag, sentAt: performance.now() });
    return calls.at(-1);
  }

  /**
   * Sends a call through the client. Unless `singleAttempt` is set, some calls get a short timeout, and some retry an
   * unknown outcome.
   */
  async call({ latch }: Client, spec: CallSpec, { singleAttempt = false } = {}): Promise<Call> {
    const call = this.begin(spec);
    const timeoutMs = !singleAttempt && this.random.chance(0.2) ? 250 : 2500;
    let retries = singleAttempt ? 0 : this.random.pick([0, 1, 4]);
    let attempt = () =>
      call.via === "enqueue"
        ? latch.enqueue(call.request, { timeoutMs })
        : latch.send(call.request, { lane: call.via, timeoutMs });
    for (;;) {
      try {
        const outcome = await attempt();
        Object.assign(call, call.via === "enqueue" ? { enqueued: true } : { reply: outcome });
        break;
      } catch (error) {
        if (error instanceof UnsettledError && retries-- > 0 && !this.testbed.isOver) {
          call.retried = true;
          attempt = () => error.retry();
          continue;
        }
        if (!this.testbed.isOver) call.unknown = error.code ?? error.message;
        break;
      }
    }
    call.endedAt = performance.now();
    return call;
  }

  async probe(client: Client, spec: CallSpec): Promise<boolean> {
    return (await this.call(client, { ...spec, isProbe: true }, { singleAttempt: true })).reply?.ok === true;
  }
}
