import { LatchlogError, quote } from "../base/errors.js";
import { resultOf } from "../model/decision.js";
import type { Registry } from "../model/registry.js";
import type { KeyCounts, ShardPlan, Topology } from "../model/sharding/shard-plan.js";
import type { JetStream } from "../nats/jetstream.js";
import { hostCaller } from "../nats/subject-names.js";
import { CommandSender } from "../protocol/command-sender.js";
import type { Reply } from "../protocol/messages.js";
import type { PartitionRequest } from "../protocol/partition-request.js";
import type { Partition } from "../routing/layout.js";
import type { Router } from "../routing/router.js";
import { sumKeyCounts } from "../state/key-counts.js";

/** Prepare steps make some of these calls, so this is shorter than a prepare step's time limit. */
const timeoutMs = 8000;

/** Sends requests to partitions over the direct lane. It works the same whichever host owns the partition. */
export class PartitionRpc {
  private readonly sender: CommandSender;
  /** The latest revision of each tenant's shard plan that each partition has been sent. */
  private readonly installs = new Map<string, { revision: number; done: Promise<unknown> }>();

  constructor(
    private readonly js: JetStream,
    private readonly registry: Registry,
    private readonly router: Router,
  ) {
    this.sender = new CommandSender(js);
  }

  /** Retries while the partition is overloaded or has no owner. It rejects as `unavailable` when the time is up. */
  ask<Result = Record<string, unknown>>(
    partition: Partition,
    id: string,
    request: PartitionRequest,
  ): Promise<Reply<Result>>;
  ask(partition: Partition, id: string, request: PartitionRequest): Promise<Reply | undefined> {
    const json = JSON.stringify(request);
    // A message is answered only when all of its commands are. A command that may itself wait for another
    // partition therefore travels alone, or two partitions could each hold back the reply that the other needs.
    const mayWait = "caller" in request && request.lookIn === undefined && !request.partOnly;
    const command = {
      id,
      json,
      bytes: Buffer.byteLength(json),
      subject: this.js.names.call(hostCaller, partition),
      lane: "direct",
      wantsReply: true,
      timeoutMs,
      batchClass: mayWait ? "none" : undefined,
    } as const;
    return new Promise((delivered, reject) => {
      const failed = ({ message }: Error): void =>
        reject(new LatchlogError("unavailable", `${partition.name}: ${message}`));
      this.sender.send(command, { delivered, failed }, true);
    });
  }

  /** Resolves once the partition has committed this shard plan, or a later one. */
  async install(partition: Partition, tenant: string, plan: ShardPlan): Promise<void> {
    const name = `${partition.name} ${tenant}`;
    let latest = this.installs.get(name);
    if (plan.revision > (latest?.revision ?? 0)) {
      const id = this.js.runtime.randomUuid();
      const install = {
        revision: plan.revision,
        done: this.ask(partition, id, { id, tenant, install: plan }).then(resultOf),
      };
      install.done.catch(() => this.installs.get(name) === install && this.installs.delete(name));
      this.installs.set(name, install);
      latest = install;
    }
    await latest?.done;
  }

  /** The operations on a tenant's partitions that the sharding actor needs. */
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
        const id = this.js.runtime.randomUuid();
        const replies = partitionsOf(group).map((partition) =>
          this.ask<{ counts: KeyCounts[] }>(partition, id, { id, tenant, census: true }),
        );
        return sumKeyCounts((await Promise.all(replies)).flatMap((reply) => resultOf(reply).counts));
      },
    };
  }
}
