import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { appendFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { startCluster } from "../../../scripts/nats/cluster.js";
import { NatsNode } from "../../../scripts/nats/nats-node.js";
import { JetStream } from "../../../src/engine/nats/jetstream.js";
import { SubjectNames } from "../../../src/engine/nats/subject-names.js";
import { connect, type Latch } from "../../../src/index.js";
import { type SplitCluster, startSplitCluster } from "../../support/nats/split-cluster.js";
import { History } from "./history.js";
import { HostProcess, type Sabotage } from "./host-process.js";
import { type Link, openLink } from "./link.js";
import { Witness } from "./witness.js";

export interface WorldOptions {
  /** Gets the NATS stores, and `journal.log`: what every process said, and each fault, in one timeline. */
  readonly folder: string;
  /** One, three or five. On a cluster, streams have three replicas. */
  readonly servers: number;
  /** Default: three. */
  readonly hosts?: number;
  readonly storeBytes: number;
  readonly sabotage?: Sabotage;
  readonly webhookAllow?: readonly string[];
}

export interface Client {
  readonly name: string;
  readonly latch: Latch;
  readonly link: Link;
}

/** It bounds a hang, and is several NATS elections long. */
const patienceMs = 90_000;
const pollMs = 100;

/** NATS, the hosts and two clients, each a step away from failing, and a witness who is not. */
export class World {
  readonly history = new History();
  readonly hosts: HostProcess[] = [];
  readonly clients: Client[] = [];
  /** The links of all who send commands. */
  readonly callerLinks: Link[] = [];
  nodes: NatsNode[] = [];
  /** Set with five servers. */
  splitCluster: SplitCluster | undefined;
  /** A connection that passes through no proxy. */
  js: JetStream;
  witness: Witness;
  private readonly ending = new AbortController();
  private readonly ended = once(this.ending.signal, "abort").then(() => undefined);
  private readonly undo: (() => unknown)[] = [];

  constructor(readonly options: WorldOptions) {}

  get isOver(): boolean {
    return this.ending.signal.aborted;
  }

  async start(): Promise<void> {
    await this.startNats();
    this.js = await JetStream.connect({ servers: this.nodes.map(({ url }) => url) }, new SubjectNames());
    this.undo.push(() => this.js.nats.close());
    await this.addHosts();
    // Without their guarded writes, hosts that start at once would each found a deployment of their own.
    if (this.options.sabotage) for (const host of this.hosts) await this.revive(host);
    else await Promise.all(this.hosts.map((host) => this.revive(host)));
    this.witness = await Witness.start(this.js, this.history, (rule, problem) => this.abandon(rule, problem));
    this.undo.push(() => this.witness.close());
    for (const { link } of this.hosts) link.watch((chunk) => this.witness.withoutEarlyTrims(chunk));
    // One is the administrator. The other depends on its grant, and so on the hosts' own followers.
    const { latch } = await this.addClient("admin");
    const data = { rules: [{ tenants: ["*"], actors: ["*"], commands: ["*"] }] };
    const granted = await latch.send(
      { actor: "grants", key: "service", command: "put", data },
      { timeoutMs: 60_000, until: "everywhere" },
    );
    if (!granted.ok) throw new Error(granted.error.message);
    await this.addClient("service");
  }

  async stop(): Promise<void> {
    this.ending.abort(new Error("the run is over"));
    for (const step of this.undo.splice(0).reverse()) await step();
  }

  note(who: string, line: string): void {
    const moment = `${new Date().toISOString().slice(11, 23)} ${Math.round(performance.now())}`;
    appendFileSync(join(this.options.folder, "journal.log"), `${moment} ${who}: ${line}\n`);
  }

  /** Records a violation after which the run cannot go on, and ends every wait. */
  abandon(rule: string, problem: string): void {
    if (this.isOver) return;
    this.note("violation", problem);
    this.history.incidents.push({ rule, problem });
    this.ending.abort(new Error(problem));
  }

  /** Waits until `holds` gives something truthy. Waiting in vain is a violation: nobody comes to help. */
  async until<T>(what: string, holds: () => T | Promise<T>): Promise<T> {
    const { signal } = this.ending;
    let why = "";
    const timer = setTimeout(
      () => this.abandon("recovery", `waited in vain until ${what}${why}`),
      patienceMs,
    );
    try {
      for (;;) {
        signal.throwIfAborted();
        try {
          const result = await Promise.race([this.ended, holds()]);
          if (result) return result;
        } catch (error) {
          why = `: ${error.message}`;
        }
        await sleep(pollMs);
      }
    } finally {
      clearTimeout(timer);
    }
  }

  /** Starts a host as a supervisor would: again, for as long as it finds NATS away. */
  async revive(host: HostProcess): Promise<void> {
    await this.until(`${host.name} has started`, async () => {
      const lastWords = await host.start();
      if (lastWords === undefined) return true;
      if (!lastWords.startsWith("fatal unavailable")) this.abandon("crash", `${host.name}: ${lastWords}`);
      throw new Error(lastWords);
    });
  }

  async addLink(): Promise<Link> {
    const link = await openLink(this.nodes);
    this.undo.push(link.close);
    return link;
  }

  atEnd(step: () => unknown): void {
    this.undo.push(step);
  }

  private async startNats(): Promise<void> {
    const { folder, servers, storeBytes } = this.options;
    const node = (index: number) => ({
      sharesProcessGroup: true,
      maxFileStoreBytes: storeBytes,
      tags: [`node${index}`],
      onLog: (line: string) => /\[(WRN|ERR|FTL)\]/.test(line) && this.note(`n${index + 1}`, line),
    });
    if (servers === 5) {
      this.splitCluster = await startSplitCluster(folder, node);
      this.nodes = this.splitCluster.nodes;
      this.undo.push(this.splitCluster.stop);
      return;
    }
    this.nodes =
      servers === 1
        ? [await NatsNode.start({ ...node(0), folder: join(folder, "n1") })]
        : await startCluster({ folder, node });
    this.undo.push(() => Promise.all(this.nodes.map((each) => each.kill())));
  }

  private async addHosts(): Promise<void> {
    const { servers, sabotage, hosts = 3 } = this.options;
    const options = {
      masterKey: randomBytes(32).toString("base64"),
      replicas: Math.min(servers, 3),
      webhookAllow: this.options.webhookAllow,
      // Small, so that snapshots and trims are under way when faults strike.
      snapshotAfterBytes: 16 * 1024,
      retention: { "client-based": 1 },
      queueBytes: 1024 * 1024,
    };
    for (const name of ["h1", "h2", "h3"].slice(0, hosts)) {
      const host = new HostProcess({
        name,
        link: await this.addLink(),
        options,
        sabotage,
        note: (line) => this.note(name, line),
        onCrash: () => this.abandon("crash", `${name} ended by itself; see the journal`),
      });
      this.hosts.push(host);
      this.undo.push(() => host.end("SIGKILL"));
    }
  }

  private async addClient(name: string): Promise<Client> {
    const link = await this.addLink();
    const latch = await this.js.retry(() => connect({ ...link.nats, caller: name }));
    this.undo.push(() => latch.close());
    this.clients.push({ name, latch, link });
    this.callerLinks.push(link);
    return this.clients.at(-1);
  }
}
