import { Condition } from "../../engine/base/condition.js";
import { gatherStatus } from "../../engine/client/status.js";
import { isInbox } from "../../engine/host/ingress/reply-subject.js";
import { tryParse } from "../../engine/log/lease.js";
import type { Registry } from "../../engine/model/registry.js";
import { defaultPlan } from "../../engine/model/sharding/shard-plan.js";
import { hostCaller } from "../../engine/nats/subject-names.js";
import type { Connection } from "../../engine/protocol/connection.js";
import type { PlanHints } from "../../engine/routing/router.js";
import { type Shard, shardMapOf } from "../../engine/routing/shard-map.js";
import { type Report, reportSchema, type Traffic } from "./traffic.js";
import { sumTraffic } from "./traffic-view.js";
import type { OverviewView, ShardRow } from "./views.js";

const reportTimeoutMs = 1000;

export interface OverviewSources {
  readonly hostId: string;
  readonly connection: Connection;
  readonly registry: Registry;
  readonly planHints: PlanHints;
  readonly traffic: Traffic;
}

/** Builds the console's overview of the whole deployment. It queries the other hosts only when a user asks for it. */
export class Overview {
  /**
   * The subject for traffic reports, which only hosts may use. The reports name tenants, so they are not part
   * of `status`, which every caller may read.
   */
  private readonly subject: string;
  private gathering: Promise<OverviewView> | undefined;

  constructor(private readonly sources: OverviewSources) {
    const { connection, traffic, hostId } = sources;
    this.subject = connection.js.names.subject("hosts", "traffic");
    connection.js.nats.subscribe(this.subject, {
      callback(error, message) {
        if (error || !isInbox(message.reply ?? "", hostCaller, "direct")) return;
        message.respond(JSON.stringify(traffic.report(hostId)));
      },
    });
  }

  /** Returns the current overview. Concurrent calls share one result. */
  view(): Promise<OverviewView> {
    this.gathering ??= this.gather().finally(() => {
      this.gathering = undefined;
    });
    return this.gathering;
  }

  private async gather(): Promise<OverviewView> {
    const { connection } = this.sources;
    const { replicas, hosts, partitions, intake, followers } = await gatherStatus(connection);
    const now = connection.now();
    const reports = await this.requestReports(hosts.map(({ id }) => id));
    const since = Math.min(now, ...hosts.map(({ startedAt }) => startedAt));
    return {
      replicas,
      hosts: hosts.map(({ id, region, startedAt, leaving, partitions: owned, problems }) => ({
        id,
        region,
        startedAt,
        leaving,
        partitions: owned,
        problem: problems.host,
      })),
      partitions,
      intake,
      followers,
      traffic: sumTraffic(reports, { now, since, shardsOf: (row) => this.shardsOf(row) }),
    };
  }

  private async requestReports(ids: readonly string[]): Promise<Report[]> {
    const { js } = this.sources.connection;
    const { nats, runtime } = js;
    const reports = new Map<string, Report>();
    const reportArrived = new Condition(runtime);
    const inbox = nats.subscribe(js.newInbox(), {
      callback(error, message) {
        const report = error ? undefined : tryParse(reportSchema, message.data);
        if (report && ids.includes(report.host)) reports.set(report.host, report);
        reportArrived.notifyAll();
      },
    });
    nats.publish(this.subject, "", { reply: inbox.getSubject() });
    await reportArrived.until(() => reports.size === ids.length, reportTimeoutMs);
    inbox.unsubscribe();
    return [...reports.values()];
  }

  private shardsOf({ tenant, actor, generation }: Omit<ShardRow, "cells">): readonly Shard[] {
    const { registry, planHints, connection } = this.sources;
    const group = registry.actors.get(actor)?.group.name;
    if (group === undefined) return [];
    const plan = planHints(tenant, group) ?? defaultPlan(connection.deployment.layout.regions);
    const known = plan.generations.find((each) => each.generation === generation);
    return known ? shardMapOf(known, actor).shards : [];
  }
}
