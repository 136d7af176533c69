import { once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import type { NatsConnection } from "nats";
import type { JetStream } from "../../../src/engine/nats/jetstream.js";
import type { Latch } from "../../../src/index.js";
import { History } from "./history.js";
import type { LogRecorder } from "./log-recorder.js";

export interface Client {
  readonly name: string;
  readonly latch: Latch;
}

/** The limit on any wait. It is long enough for several NATS leader elections. */
const waitTimeoutMs = 90_000;
const pollMs = 100;

/** The system under test, as the workloads see it. It runs either as real processes or in the simulation. */
export abstract class Testbed {
  readonly history = new History();
  readonly clients: Client[] = [];
  abstract readonly hosts: readonly { name: string; isHealthy(): boolean | Promise<boolean> }[];
  /** A connection that no fault interferes with. */
  js: JetStream;
  recorder: LogRecorder;
  protected readonly cleanups: (() => unknown)[] = [];
  private readonly ending = new AbortController();
  /** Resolves when the run is over, or has been aborted. */
  readonly ended = once(this.ending.signal, "abort").then(() => undefined);

  abstract log(source: string, line: string): void;

  /** Connects a service that has only a NATS client. */
  abstract connectPlain(): Promise<Pick<NatsConnection, "request" | "subscribe">>;

  protected abstract addClient(caller: string): Promise<Client>;

  get isOver(): boolean {
    return this.ending.signal.aborted;
  }

  async stop(): Promise<void> {
    this.ending.abort(new Error("the run is over"));
    for (const step of this.cleanups.splice(0).reverse()) await step();
  }

  /** Records a violation after which the run cannot go on, and ends every wait. */
  abort(rule: string, problem: string): void {
    if (this.isOver) return;
    this.log("violation", problem);
    this.history.incidents.push({ rule, problem });
    this.ending.abort(new Error(problem));
  }

  /**
   * Polls until `condition` returns a truthy value. A timeout is a violation, because the system must recover unaided.
   */
  async until<T>(what: string, condition: () => T | Promise<T>): Promise<T> {
    const { signal } = this.ending;
    let lastError = "";
    const timer = setTimeout(
      () => this.abort("recovery", `timed out waiting until ${what}${lastError}`),
      waitTimeoutMs,
    );
    try {
      for (;;) {
        signal.throwIfAborted();
        try {
          const result = await Promise.race([this.ended, condition()]);
          if (result) return result;
        } catch (error) {
          lastError = `: ${error.message}`;
        }
        await sleep(pollMs);
      }
    } finally {
      clearTimeout(timer);
    }
  }

  /** One client is the administrator. The other needs a grant, so it also exercises the hosts' own followers. */
  protected async addClients(): Promise<void> {
    const { latch } = await this.addClient("admin");
    const data = { rules: [{ tenants: ["*"], actors: ["*"], commands: ["*"] }] };
    const granted = await latch.send(
      { actor: "grants", key: "service", command: "put", data },
      { timeoutMs: 60_000, until: "everywhere" },
    );
    if (!granted.ok) throw new Error(granted.error.message);
    await this.addClient("service");
  }
}
