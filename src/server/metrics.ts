import { Counter, Gauge, Registry } from "prom-client";
import { sharding } from "../actors/sharding/index.js";
import { integration } from "../actors/webhooks/integration.js";
import { isRecord } from "../engine/base/json.js";
import type { HostMetrics } from "../engine/host/context.js";
import type { Actor } from "../engine/model/types.js";
import type { HostStatus } from "../engine/protocol/messages.js";
import { shardLabel } from "../engine/routing/ids.js";
import type { Partition } from "../engine/routing/layout.js";
import type { RoutedCommand } from "../engine/state/context.js";
import type { Traffic } from "./console/traffic.js";
import { Histogram, type Series } from "./histogram.js";
import { serverLimits } from "./limits.js";

const durationBuckets = [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1, 5];

/**
 * Limits the cardinality of a label whose values callers choose. After `maxValues` values, new ones become
 * `other`.
 */
class BoundedLabel {
  private readonly seen = new Set<string>();

  constructor(private readonly maxValues: number) {}

  of(value: string): string {
    if (this.seen.size < this.maxValues) this.seen.add(value);
    return this.seen.has(value) ? value : "other";
  }
}

/**
 * Counts that have not been added to the Prometheus counters yet. They are buffered because the library builds
 * and hashes the labels on every increment, which is too slow to do for each command.
 */
interface Tally {
  readonly actor: Actor;
  readonly labels: { readonly actor: string; readonly region: string };
  readonly duration: Series;
  readonly outcomes: Map<string, number>;
  /** Command counts by tenant and shard index. */
  readonly shards: Map<string, Map<number, number>>;
}

const maxTallyKeys = 200;

/** One host's Prometheus metrics. `docs/reference/metrics.md` lists them. */
export class Metrics implements HostMetrics {
  private readonly registry = new Registry();
  private readonly histograms: Histogram[] = [];
  private readonly commitSeries = new Map<string, Record<"bytes" | "entries" | "seconds", Series>>();
  private readonly tallies = new Map<Actor, Map<string, Tally>>();
  private readonly codes = new BoundedLabel(serverLimits.metricCodes);
  private readonly shards = new BoundedLabel(serverLimits.metricLabels);
  private readonly projections = new BoundedLabel(serverLimits.metricProjections);

  private readonly duration = this.histogram(
    "command_duration_seconds",
    "From arrival at the partition to the reply",
    durationBuckets,
  );
  private readonly commands = this.counter("commands_total", "Commands decided", [
    "actor",
    "region",
    "outcome",
  ]);
  private readonly byShard = this.counter("shard_commands_total", "Commands decided in each shard", [
    "shard",
  ]);
  private readonly fallbacks = this.counter(
    "generation_fallbacks_total",
    "Commands that an earlier generation answered",
    ["actor"],
  );
  private readonly invalidConfigs = this.counter(
    "invalid_configurations_total",
    "Sharding configurations refused",
    [],
  );
  private readonly commitBytes = this.histogram(
    "commit_bytes",
    "The size of a commit",
    [1e3, 4e3, 16e3, 64e3, 256e3, 1e6],
  );
  private readonly commitEntries = this.histogram(
    "commit_entries",
    "Commands in a commit",
    [1, 4, 16, 64, 256, 1024],
  );
  private readonly commitTime = this.histogram(
    "commit_duration_seconds",
    "Signing and storing a commit",
    durationBuckets,
  );
  private readonly takeovers = this.counter("takeovers_total", "Partitions that this host took over", [
    "group",
  ]);
  private readonly lapses = this.counter("follower_leases_lapsed_total", "Followers whose lease ran out", []);
  private readonly abandoned = this.counter(
    "webhooks_abandoned_total",
    "Deliveries whose last attempt failed",
    [],
  );
  private readonly turnedAway = this.counter("turned_away_total", "Commands refused without an audit entry", [
    "code",
  ]);
  private readonly owned = this.gauge("partition_owned", "1 for each partition that this host owns", [
    "partition",
  ]);
  private readonly unowned = this.gauge("partitions_unowned", "Partitions that no live host claims", []);
  private readonly waiting = this.gauge("waiting_commands", "Commands received and not yet decided", [
    "partition",
  ]);
  private readonly depth = this.gauge("queue_depth", "Queued messages not yet read", ["partition"]);
  private readonly rows = this.gauge("rows", "Keys in memory", ["partition"]);
  private readonly standbyLag = this.gauge(
    "standby_lag_commits",
    "Commits that this host has yet to read, for each partition whose standby it is",
    ["partition"],
  );
  private readonly followerLag = this.gauge(
    "follower_lag_commits",
    "Commits since the slowest follower's last renewal",
    ["projection"],
  );
  private readonly reactionLag = this.gauge(
    "reaction_lag_commits",
    "Commits that a reaction has yet to read",
    ["reaction", "partition"],
  );

  constructor(private readonly traffic: Traffic) {}

  answered(routed: RoutedCommand, outcome: string, durationMs: number, result: unknown): void {
    const { actor, address } = routed;
    this.traffic.count(routed, outcome !== "ok", durationMs);
    if (actor.name === integration.name && isRecord(result))
      this.abandoned.inc(Number(result.abandoned ?? 0));
    const { partition, shard, tenant } = address;
    const tally = this.tallyOf(actor, (shard ?? partition).region);
    tally.duration.observe(durationMs / 1000);
    tally.outcomes.set(outcome, (tally.outcomes.get(outcome) ?? 0) + 1);
    if (shard !== undefined) {
      const counts = tally.shards.get(tenant) ?? new Map<number, number>();
      tally.shards.set(tenant, counts.set(shard.index, (counts.get(shard.index) ?? 0) + 1));
    }
    if (tally.shards.size + tally.outcomes.size > maxTallyKeys) this.count(tally);
  }

  foundInEarlierGeneration({ actor }: RoutedCommand): void {
    this.fallbacks.inc({ actor: actor.name });
  }

  committed({ group }: Partition, bytes: number, entries: number, durationMs: number): void {
    const series = this.commitSeries.get(group) ?? {
      bytes: this.commitBytes.seriesOf({ group }),
      entries: this.commitEntries.seriesOf({ group }),
      seconds: this.commitTime.seriesOf({ group }),
    };
    this.commitSeries.set(group, series);
    series.bytes.observe(bytes);
    series.entries.observe(entries);
    series.seconds.observe(durationMs / 1000);
  }

  tookOver({ group }: Partition): void {
    this.takeovers.inc({ group });
  }

  leaseLapsed(): void {
    this.lapses.inc();
  }

  async render(status: HostStatus, unowned: number): Promise<string> {
    for (const byRegion of this.tallies.values()) for (const tally of byRegion.values()) this.count(tally);
    for (const metric of [
      this.turnedAway,
      this.owned,
      this.waiting,
      this.depth,
      this.rows,
      this.standbyLag,
      this.followerLag,
      this.reactionLag,
    ])
      metric.reset();
    this.unowned.set(unowned);
    for (const [code, count] of Object.entries(status.turnedAway))
      this.turnedAway.inc({ code: this.codes.of(code) }, count);
    for (const { name: partition, unread } of status.standbys ?? [])
      this.standbyLag.set({ partition }, unread);
    const lags = new Map<string, number>();
    for (const { name: partition, counter, waiting, unread, rows, reactions } of status.partitions) {
      this.owned.set({ partition }, 1);
      this.waiting.set({ partition }, waiting);
      this.depth.set({ partition }, unread);
      this.rows.set({ partition }, rows);
      for (const { name: reaction, lag } of reactions) this.reactionLag.set({ reaction, partition }, lag);
      for (const { projection, counters } of status.followers) {
        const applied = counters[partition];
        if (applied === undefined) continue;
        const name = this.projections.of(projection);
        lags.set(name, Math.max(lags.get(name) ?? 0, counter - applied));
      }
    }
    for (const [projection, lag] of lags) this.followerLag.set({ projection }, lag);
    return [await this.registry.metrics(), ...this.histograms.map((each) => each.render())].join("\n");
  }

  private tallyOf(actor: Actor, region: string): Tally {
    let tally = this.tallies.get(actor)?.get(region);
    if (tally === undefined) {
      const labels = { actor: actor.name, region };
      tally = {
        actor,
        labels,
        duration: this.duration.seriesOf(labels),
        outcomes: new Map(),
        shards: new Map(),
      };
      this.tallies.set(actor, (this.tallies.get(actor) ?? new Map<string, Tally>()).set(region, tally));
    }
    return tally;
  }

  private count({ actor, labels, outcomes, shards }: Tally): void {
    for (const [outcome, count] of outcomes) {
      this.commands.inc({ ...labels, outcome: this.codes.of(outcome) }, count);
      if (actor === sharding && (outcome === "invalid_config" || outcome === "live_keys"))
        this.invalidConfigs.inc(count);
    }
    for (const [tenant, counts] of shards) {
      for (const [shard, count] of counts) {
        const label = shardLabel(tenant, { region: labels.region, type: actor.idType ?? actor.name, shard });
        this.byShard.inc({ shard: this.shards.of(label) }, count);
      }
    }
    outcomes.clear();
    shards.clear();
  }

  private counter<Label extends string>(name: string, help: string, labelNames: Label[]): Counter<Label> {
    return new Counter({ name: `latchlog_${name}`, help, labelNames, registers: [this.registry] });
  }

  private gauge<Label extends string>(name: string, help: string, labelNames: Label[]): Gauge<Label> {
    return new Gauge({ name: `latchlog_${name}`, help, labelNames, registers: [this.registry] });
  }

  private histogram(name: string, help: string, bounds: number[]): Histogram {
    const histogram = new Histogram(`latchlog_${name}`, help, bounds);
    this.histograms.push(histogram);
    return histogram;
  }
}
