import { type Lane, type Request, UnsettledError } from "../../../src/index.js";
import type { Dice } from "./dice.js";
import type { Call } from "./history.js";
import type { Client, World } from "./world.js";

export const lanes: readonly Lane[] = ["direct", "queued"];

/** What a workload says of a call. */
export type Intent = Omit<Call, "tag" | "sentAt"> & { readonly id?: string };

/** One kind of use. To add another, write one of these and list it in `workloads/index.ts`. */
export interface Workload {
  readonly stepsPerSecond: number;
  /** A piece of ordinary work. Steps overlap when they are slow. */
  step(): Promise<unknown>;
  /** Each says if it was served. Faults aim at the partitions that these touch, so the steps must keep those busy. */
  readonly probes: readonly (() => Promise<boolean>)[];
  /** At the end, with the load stopped: adds what its followers hold to the history. */
  finish?(): Promise<void>;
}

/** A stalled system is not helped by a backlog, and neither is the machine that runs it. */
const maxStepsAtOnce = 20;

/** Makes calls, and writes each into the history. */
export class Load {
  /** While set, only one step in four begins. */
  isThinned = false;
  private readonly timers: NodeJS.Timeout[] = [];
  private readonly steps = new Set<Promise<unknown>>();

  constructor(
    readonly world: World,
    private readonly dice: Dice,
  ) {}

  run({ step, stepsPerSecond }: Workload): void {
    let [running, ticks] = [0, 0];
    const begin = () => {
      if (running >= maxStepsAtOnce || (this.isThinned && ticks++ % 4 > 0)) return;
      running++;
      const work = step()
        .catch((error) => this.world.abandon("workload", error.stack))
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

  /** Opens a call's record. The caller sends `request`, and fills in how it ended. */
  begin(intent: Intent): Call {
    const { calls } = this.world.history;
    const tag = `${intent.isProbe ? "probe" : "call"}-${calls.length}`;
    const request: Request = { ...intent.request, correlationId: tag };
    calls.push({ ...intent, request, tag, sentAt: performance.now() });
    return calls.at(-1);
  }

  /** Sends by the client. It is sometimes impatient, and sometimes settles an unknown outcome. */
  async call({ latch }: Client, intent: Intent, { patient = false } = {}): Promise<Call> {
    const call = this.begin(intent);
    const timeoutMs = !patient && this.dice.chance(0.2) ? 250 : 2500;
    let retries = patient ? 0 : this.dice.pick([0, 1, 4]);
    let attempt = () =>
      call.via === "enqueue"
        ? latch.enqueue(call.request, { timeoutMs })
        : latch.send(call.request, { lane: call.via, timeoutMs });
    for (;;) {
      try {
        const outcome = await attempt();
        Object.assign(call, call.via === "enqueue" ? { held: true } : { reply: outcome });
        break;
      } catch (error) {
        if (error instanceof UnsettledError && retries-- > 0 && !this.world.isOver) {
          call.retried = true;
          attempt = () => error.retry();
          continue;
        }
        if (!this.world.isOver) call.unknown = error.code ?? error.message;
        break;
      }
    }
    call.endedAt = performance.now();
    return call;
  }

  async probe(client: Client, intent: Intent): Promise<boolean> {
    return (await this.call(client, { ...intent, isProbe: true }, { patient: true })).reply?.ok === true;
  }
}
