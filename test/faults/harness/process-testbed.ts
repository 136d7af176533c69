import { randomBytes } from "node:crypto";
import { appendFileSync } from "node:fs";
import { join } from "node:path";
import { connect as connectPlain } from "nats";
import { startCluster } from "../../../scripts/nats/cluster.js";
import { NatsNode } from "../../../scripts/nats/nats-node.js";
import { JetStream } from "../../../src/engine/nats/jetstream.js";
import { SubjectNames } from "../../../src/engine/nats/subject-names.js";
import { connect } from "../../../src/index.js";
import { type SplitCluster, startSplitCluster } from "../../support/nats/split-cluster.js";
import { type Defect, HostProcess } from "./host-process.js";
import { type Link, openLink } from "./link.js";
import { LogRecorder } from "./log-recorder.js";
import { type Client, Testbed } from "./testbed.js";

export interface TestbedOptions {
  /**
   * The folder for the NATS stores and `journal.log`, which has each process's output and each fault in one timeline.
   */
  readonly folder: string;
  /** One, three or five. On a cluster, streams have three replicas. */
  readonly servers: number;
  /** Default: three. */
  readonly hosts?: number;
  readonly storeBytes: number;
  readonly defect?: Defect;
  readonly layout?: "compact" | "regional";
  readonly webhookAllow?: readonly string[];
}

/**
 * The system under test: NATS, the hosts and two clients. Hosts and clients connect through proxies that can inject
 * faults. The log recorder connects directly.
 */
export class ProcessTestbed extends Testbed {
  readonly hosts: HostProcess[] = [];
  override readonly clients: (Client & { readonly link: Link })[] = [];
  /** The links of every client that sends commands. */
  readonly callerLinks: Link[] = [];
  nodes: NatsNode[] = [];
  /** Set with five servers. */
  splitCluster: SplitCluster | undefined;
  constructor(readonly options: TestbedOptions) {
    super();
  }

  async start(): Promise<void> {
    await this.startNats();
    this.js = await JetStream.connect({ servers: this.nodes.map(({ url }) => url) }, new SubjectNames());
    this.cleanups.push(() => this.js.nats.close());
    await this.addHosts();
    // Start defective hosts one at a time. Without fencing, concurrent hosts would each create their own deployment.
    if (this.options.defect) for (const host of this.hosts) await this.startHost(host);
    else await Promise.all(this.hosts.map((host) => this.startHost(host)));
    this.recorder = await LogRecorder.start(this.js, this.history, (rule, problem) =>
      this.abort(rule, problem),
    );
    this.cleanups.push(() => this.recorder.close());
    for (const { link } of this.hosts) link.watch((chunk) => this.recorder.withoutEarlyTrims(chunk));
    await this.addClients();
  }

  log(source: string, line: string): void {
    const timestamp = `${new Date().toISOString().slice(11, 23)} ${Math.round(performance.now())}`;
    appendFileSync(join(this.options.folder, "journal.log"), `${timestamp} ${source}: ${line}\n`);
  }

  /** Starts a host as a process supervisor would, and retries for as long as NATS is unavailable. */
  async startHost(host: HostProcess): Promise<void> {
    await this.until(`${host.name} has started`, async () => {
      const lastLine = await host.start();
      if (lastLine === undefined) return true;
      if (!lastLine.startsWith("fatal unavailable")) this.abort("crash", `${host.name}: ${lastLine}`);
      throw new Error(lastLine);
    });
  }

  async connectPlain() {
    const link = await this.addLink();
    this.callerLinks.push(link);
    const nats = await connectPlain({ ...link.nats, maxReconnectAttempts: -1, reconnectTimeWait: 200 });
    this.cleanups.push(() => nats.close());
    return nats;
  }

  async addLink(): Promise<Link> {
    const link = await openLink(this.nodes);
    this.cleanups.push(link.close);
    return link;
  }

  private async startNats(): Promise<void> {
    const { folder, servers, storeBytes } = this.options;
    const node = (index: number) => ({
      sharesProcessGroup: true,
      maxFileStoreBytes: storeBytes,
      tags: [`node${index}`],
      onLog: (line: string) => /\[(WRN|ERR|FTL)\]/.test(line) && this.log(`n${index + 1}`, line),
    });
    if (servers === 5) {
      this.splitCluster = await startSplitCluster(folder, node);
      this.nodes = this.splitCluster.nodes;
      this.cleanups.push(this.splitCluster.stop);
      return;
    }
    this.nodes =
      servers === 1
        ? [await NatsNode.start({ ...node(0), folder: join(folder, "n1") })]
        : await startCluster({ folder, node });
    this.cleanups.push(() => Promise.all(this.nodes.map((each) => each.kill())));
  }

  private async addHosts(): Promise<void> {
    const { servers, defect, layout, hosts = 3 } = this.options;
    const options = {
      masterKey: randomBytes(32).toString("base64"),
      replicas: Math.min(servers, 3),
      webhookAllow: this.options.webhookAllow,
      // These limits are small, so that faults often coincide with snapshots and trims.
      snapshotAfterBytes: 16 * 1024,
      retention: { "client-based": 1 },
      queueBytes: 1024 * 1024,
      layout: layout === "regional" ? { partitionsPerRegion: 1 } : undefined,
    };
    for (const name of ["h1", "h2", "h3"].slice(0, hosts)) {
      const host = new HostProcess({
        name,
        link: await this.addLink(),
        options,
        defect,
        log: (line) => this.log(name, line),
        onCrash: () => this.abort("crash", `${name} ended by itself; see the journal`),
      });
      this.hosts.push(host);
      this.cleanups.push(() => host.end("SIGKILL"));
    }
  }

  protected async addClient(name: string): Promise<Client> {
    const link = await this.addLink();
    const latch = await this.js.retry(() => connect({ ...link.nats, caller: name }));
    this.cleanups.push(() => latch.close());
    this.clients.push({ name, latch, link });
    this.callerLinks.push(link);
    return this.clients.at(-1);
  }
}
