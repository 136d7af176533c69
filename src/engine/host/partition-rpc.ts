import { randomUUID } from "node:crypto";
import { LatchlogError, quote } from "../base/errors.js";
import { resultOf } from "../model/decision.js";
import type { Registry } from "../model/registry.js";
import type { KeyCounts, ShardPlan, Topology } from "../model/sharding/shard-plan.js";
import type { JetStream } from "../nats/jetstream.js";
import { hostCaller } from "../nats/subject-names.js";
import { CommandSender } from "../protocol/command-sender.js";
import type { Reply } from "../protocol/messages.js";
import type { Partition } from "../routing/layout.js";
import type { Router } from "../routing/router.js";
import { sumKeyCounts } from "../state/key-counts.js";
import type { PartitionRequest } from "./ingress/partition-request.js";

/** Under a prepare step's own limit, which some of these run within. */
const timeoutMs = 8000;

/** A host's way to other partitions, whichever host owns them, this one included. */
export class PartitionRpc {
  private readonly sender: CommandSender;
  /** The latest revision that each partition has been given of each tenant's plan. */
  private readonly installs = new Map<string, { revision: number; done: Promise<unknown> }>();

  constructor(
    private readonly js: JetStream,
    private readonly registry: Registry,
    private readonly router: Router,
  ) {
    this.sender = new CommandSender(js);
  }

  /** It rejects as `unavailable` if no outcome comes in time. An overloaded partition is asked again until then. */
  ask<Result = Record<string, unknown>>(
    partition: Partition,
    id: string,
    note: PartitionRequest,
  ): Promise<Reply<Result>>;
  ask(partition: Partition, id: string, note: PartitionRequest): Promise<Reply | undefined> {
    const json = JSON.stringify(note);
    const subject = this.js.names.call(hostCaller, partition);
    const shipment = {
      id,
      json,
      bytes: Buffer.byteLength(json),
      subject,
      lane: "direct",
      wantsReply: true,
      timeoutMs,
      // Two partitions could otherwise each hold back the answer that the other is waiting for.
      company: "caller" in note && note.lookIn === undefined && !note.partOnly ? "none" : undefined,
    } as const;
    return new Promise((delivered, reject) => {
      const failed = ({ message }: Error): void =>
        reject(new LatchlogError("unavailable", `${partition.name}: ${message}`));
      this.sender.send(shipment, { delivered, failed }, true);
    });
  }

  /** Resolves once the partition has committed this plan or a later one. */
  async install(partition: Partition, tenant: string, plan: ShardPlan): Promise<void> {
    const name = `${partition.name} ${tenant}`;
    let known = this.installs.get(name);
    if (plan.revision > (known?.revision ?? 0)) {
      const id = randomUUID();
      const install = {
        revision: plan.revision,
        done: this.ask(partition, id, { id, tenant, install: plan }).then(resultOf),
      };
      install.done.catch(() => this.installs.get(name) === install && this.installs.delete(name));
      this.installs.set(name, install);
      known = install;
    }
    await known?.done;
  }

  topology(tenant: string): Topology {
    const { registry, router } = this;
    const partitionsOf = (name: string): readonly Partition[] => {
      const group = registry.groups.get(name);
      if (group?.placement === "sharded") return router.partitionsOf(group);
      throw new LatchlogError("unknown_group", `this host serves no sharded group ${quote(name)}`);
    };
    return {
      install: async (group, plan) => {
        await Promise.all(partitionsOf(group).map((partition) => this.install(partition, tenant, plan)));
      },
      census: async (group) => {
        const id = randomUUID();
        const asked = partitionsOf(group).map((partition) =>
          this.ask<{ counts: KeyCounts[] }>(partition, id, { id, tenant, census: true }),
        );
        return sumKeyCounts((await Promise.all(asked)).flatMap((reply) => resultOf(reply).counts));
      },
    };
  }
}
