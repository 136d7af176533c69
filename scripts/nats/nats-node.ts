import { type NatsOptions, startNats } from "../../src/tools/embedded/nats.js";
import type { NatsServer } from "../../src/tools/embedded/server-process.js";

/** A nats-server that can be crashed, frozen and brought back on the same port and folder. */
export class NatsNode {
  private constructor(
    private options: NatsOptions,
    private server: NatsServer,
  ) {}

  static async start(options: NatsOptions): Promise<NatsNode> {
    return new NatsNode(options, await startNats(options));
  }

  get name(): string | undefined {
    return this.options.name;
  }

  get folder(): string {
    return this.options.folder;
  }

  get url(): string {
    return this.server.url;
  }

  get port(): number {
    return this.server.port;
  }

  get pid(): number {
    return this.server.pid;
  }

  async kill(): Promise<void> {
    this.server.signal("SIGKILL");
    await this.server.exited;
  }

  /** Stops the server if it runs, and starts it again, with any changed settings from now on. */
  async restart(changes: Omit<NatsOptions, "folder" | "port"> = {}): Promise<void> {
    await this.stop();
    this.options = { ...this.options, ...changes, port: this.port };
    this.server = await startNats(this.options);
  }

  pause(): void {
    this.server.signal("SIGSTOP");
  }

  resume(): void {
    this.server.signal("SIGCONT");
  }

  stop(): Promise<void> {
    return this.server.stop();
  }
}
