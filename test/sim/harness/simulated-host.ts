import { hasCode, messageOf } from "../../../src/engine/base/errors.js";
import { type RunningHost, startHostOn } from "../../../src/server/host.js";
import type { Node, SimulatedTestbed } from "./simulated-testbed.js";

/** Errors with which a host may rightly refuse to start during a fault. Its supervisor then starts it again. */
const temporaryCodes = ["unavailable", "clock_skew"];
const restartMs = 1000;

/** One host, under a process supervisor. Each start creates a new process. */
export class SimulatedHost {
  /** The current process and its connection. It is undefined while the host is down. */
  node: Node | undefined;
  /** Set once the current process has started. */
  running: RunningHost | undefined;
  /** Set while the host is shutting down. */
  isStopping = false;

  constructor(
    readonly name: string,
    private readonly testbed: SimulatedTestbed,
    private readonly region: string | undefined,
  ) {}

  isHealthy(): boolean {
    return this.running !== undefined && this.running.trouble() === undefined;
  }

  /** Starts the host in the background, and keeps trying until it runs or is killed. */
  async start(): Promise<void> {
    const { testbed, name } = this;
    const node = await testbed.addNode(name);
    const log = (fields, message) => {
      testbed.log(name, `${message} ${JSON.stringify(fields)}`);
      testbed.count(`hosts logged: ${message}${fields.code ? ` (${fields.code})` : ""}`);
    };
    const options = {
      ...testbed.hostOptions,
      region: this.region,
      logger: { info: log, warn: log, error: log },
    };
    const crash = (error) => testbed.abort("crash", `${name} ended by itself: ${error.code}: ${error.stack}`);
    this.node = node;
    startHostOn(async () => node.js, options).then(
      (running) => {
        this.running = running;
        void running.failed.then(crash);
      },
      async (error) => {
        if (!temporaryCodes.some((code) => hasCode(error, code))) return crash(error);
        log({ code: error.code, cause: messageOf(error) }, "could not start");
        this.kill();
        await testbed.scheduler.sleep(restartMs);
        await this.start();
      },
    );
  }

  /** Kills the process. If its machine has died too, NATS notices only after `lingersMs`. */
  kill(lingersMs = 0): void {
    this.testbed.kill(this.node, lingersMs);
    [this.node, this.running, this.isStopping] = [undefined, undefined, false];
  }

  /** Shuts the host down, as SIGTERM does. */
  async stop(): Promise<void> {
    const { running, node, testbed } = this;
    let hasStopped = false;
    this.isStopping = true;
    node.process.execute(() => {
      void running.stop().then(() => {
        hasStopped = true;
      });
    });
    await testbed.until(`${this.name} has stopped`, () => hasStopped);
    this.kill();
  }
}
