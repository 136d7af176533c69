import { clientOn } from "../../../src/client/latch.js";
import { resolveSettings } from "../../../src/engine/client/options.js";
import { readDeployment } from "../../../src/engine/log/deployment.js";
import type { JetStream } from "../../../src/engine/nats/jetstream.js";
import { inboxPrefixOf } from "../../../src/engine/nats/subject-names.js";
import type { Latch } from "../../../src/index.js";
import { LogRecorder } from "../../faults/harness/log-recorder.js";
import type { SeededRandom } from "../../faults/harness/seeded-random.js";
import { type Client, Testbed } from "../../faults/harness/testbed.js";
import { ModelConnection } from "../model/connection.js";
import { JetStreamApi } from "../model/jetstream-api.js";
import { Network } from "../model/network.js";
import { alarm, countAlarms } from "../workloads/alarms.js";
import type { Scenario } from "./scenario.js";
import type { Scheduler } from "./scheduler.js";
import { SimulatedHost } from "./simulated-host.js";
import { SimulatedProcess } from "./simulated-process.js";

/** A process, with its connection to the model. */
export interface Node {
  readonly process: SimulatedProcess;
  readonly connection: ModelConnection;
  readonly js: JetStream;
}

export interface Observer {
  count(what: string): void;
  log?(line: string): void;
}

/** The real hosts and clients, in this process, over the model of NATS. */
export class SimulatedTestbed extends Testbed {
  readonly network: Network;
  readonly jetstream: JetStreamApi;
  readonly hosts: SimulatedHost[] = [];
  /** The live processes that faults may affect: hosts, clients and plain NATS services. */
  readonly nodes = new Set<Node>();
  readonly hostOptions;
  private hostCount = 0;

  constructor(
    readonly scheduler: Scheduler,
    private readonly random: SeededRandom,
    readonly scenario: Scenario,
    private readonly observer: Observer,
    masterKey = random.bytes(32),
  ) {
    super();
    const { servers, latencyMs, layout, snapshotAfterBytes } = scenario;
    this.network = new Network(scheduler, random.fork("network"), servers, observer.count, latencyMs);
    this.jetstream = new JetStreamApi(this.network);
    this.hostOptions = {
      nats: {},
      masterKey,
      layout,
      replicas: Math.min(servers, 3),
      actors: [alarm],
      reactions: [countAlarms],
      snapshotAfterBytes,
      retention: { "client-based": 1 },
    };
  }

  /** Creates the deployment, and starts the hosts and the two clients. */
  async start(): Promise<void> {
    const early: Buffer[] = [];
    const record = (data: Buffer) => this.recorder.record(JSON.parse(data.toString()).partition, data);
    this.jetstream.observers.add(({ subject, data }) => {
      if (!subject.startsWith("latchlog.log.")) return;
      if (this.recorder) this.recorder.record(subject.slice("latchlog.log.".length), data);
      else early.push(data);
    });
    this.js = await this.connectOperator();
    for (let count = 0; count < this.scenario.hosts; count++) await this.addHost().start();
    await this.until("the hosts are healthy", () => this.hosts.every((host) => host.isHealthy()));
    const deployment = await readDeployment(this.js);
    this.recorder = new LogRecorder(this.js, deployment, this.history, (rule, problem) =>
      this.abort(rule, problem),
    );
    early.forEach(record);
    await this.addClients();
  }

  count(what: string): void {
    this.observer.count(what);
  }

  log(source: string, line: string): void {
    this.observer.log?.(`${this.scheduler.now.toFixed(1).padStart(9)} ${source}: ${line}`);
  }

  addHost(): SimulatedHost {
    const region = this.random.pick([undefined, ...(this.scenario.layout.regions ?? ["enam", "weur"])]);
    this.hosts.push(new SimulatedHost(`h${++this.hostCount}`, this, region));
    return this.hosts.at(-1);
  }

  /** Starts a process and connects it, as soon as a server is running. */
  async addNode(name: string, caller?: string): Promise<Node> {
    const { network, scheduler, random, scenario } = this;
    while (network.downServers.size === network.servers) await scheduler.sleep(500);
    const process = new SimulatedProcess(
      name,
      scheduler,
      random.fork(random.uuid()),
      (random.below(2) - 1) * scenario.maxDrift,
    );
    const connection = new ModelConnection(network, process, caller && inboxPrefixOf(caller));
    const node = {
      process,
      connection,
      js: await connection.jetStream(),
    };
    this.nodes.add(node);
    return node;
  }

  /** A connection that only an outage of its server can break. */
  async connectOperator(): Promise<JetStream> {
    const node = await this.addNode("operator");
    this.nodes.delete(node);
    return node.js;
  }

  kill(node: Node, lingersMs = 0): void {
    node.process.isDead = true;
    this.nodes.delete(node);
    this.scheduler.after(lingersMs, () => node.connection.abandon());
  }

  openClient(node: Node, caller: string): Promise<Latch> {
    return clientOn(node.js, resolveSettings({ servers: "model", caller }, {}), [alarm]);
  }

  async connectPlain() {
    return (await this.addNode("plain")).connection;
  }

  protected async addClient(caller: string): Promise<Client> {
    const latch = await this.openClient(await this.addNode(caller, caller), caller);
    this.clients.push({ name: caller, latch });
    return this.clients.at(-1);
  }
}
