// The rules of `latchlog doctor`. Each is a pure function from what was observed to the warnings about it.

import type { JetStreamAccountStats, StreamInfo } from "@nats-io/jetstream";
import { mentionsFullDisk } from "../../engine/base/errors.js";
import { limits } from "../../engine/base/limits.js";
import type { ClockOffset } from "../../engine/nats/clock-offset.js";
import { isOlderThan } from "../../engine/nats/server-version.js";
import { reservedBytes } from "../../engine/provision/account.js";
import { clusterReplicas } from "../../engine/provision/replicas.js";
import type { ServerReport } from "./monitoring-port.js";

export interface Warning {
  readonly check: "fsync" | "replicas" | "version" | "limits" | "disk" | "clock" | "health";
  /** What the warning concerns. Unlike `message`, it stays the same while a figure changes. */
  readonly about: string;
  /** What is wrong, and what to do about it. */
  readonly message: string;
}

const mib = 1024 * 1024;
/** The share of a limit from which it counts as nearly reached. */
const nearlyReached = 0.8;
const lowDiskBytes = 1024 * mib;
const noticeableSkewMs = 1000;

const knownBugs = [
  {
    fixedIn: "2.12.10",
    onlyInClusters: false,
    effect: "after a restart, it can miss the last message of a subject, which fencing relies on",
  },
  {
    fixedIn: "2.14.5",
    onlyInClusters: true,
    effect: "in a cluster, a stream's replicas can diverge",
  },
];

export function checkVersion(version: string, isClustered: boolean): Warning[] {
  return knownBugs
    .filter(
      ({ fixedIn, onlyInClusters }) => isOlderThan(version, fixedIn) && (isClustered || !onlyInClusters),
    )
    .map(({ fixedIn, effect }) => ({
      check: "version",
      about: `${version} before ${fixedIn}`,
      message: `nats-server ${version} has a known bug: ${effect}; upgrade to ${fixedIn} or later`,
    }));
}

/** `unchecked` names the servers that hold streams, but whose settings are unknown. */
export function checkFsync(reports: readonly ServerReport[], unchecked: readonly string[]): Warning[] {
  const risk = "a power cut can lose acknowledged writes, such as a revocation";
  const warnings = reports
    .filter(({ jetstream }) => jetstream.config?.sync_always === false)
    .map(({ server_name: about }): Warning => {
      const message = `NATS server ${about} does not fsync every write, so ${risk}; set \`sync_interval: always\``;
      return { check: "fsync", about, message };
    });
  if (unchecked.length === 0) return warnings;
  const problem = `cannot check that NATS has \`sync_interval: always\` on ${unchecked.join(", ")}`;
  const message = `${problem}; without it, ${risk}. Give each server's monitoring port in --monitor-urls`;
  return [...warnings, { check: "fsync", about: "unchecked", message }];
}

export function checkReplicas(streams: readonly StreamInfo[], isClustered: boolean): Warning[] {
  const replicas = Math.min(...streams.map(({ config }) => config.num_replicas));
  if (!isClustered || replicas >= clusterReplicas) return [];
  const problem = `the deployment has ${replicas === 1 ? "one replica" : "two replicas"} on a NATS cluster`;
  const risk = replicas === 1 ? "stops it, and losing that server's disk loses data" : "stops it";
  const message = `${problem}, so losing one server ${risk}; start a host with --replicas ${clusterReplicas}`;
  return [{ check: "replicas", about: "deployment", message }];
}

export function checkClock({ offsetMs, roundTripMs }: ClockOffset): Warning[] {
  if (Math.abs(offsetMs) <= noticeableSkewMs + roundTripMs / 2) return [];
  const gap = `${(Math.abs(offsetMs) / 1000).toFixed(1)} s ${offsetMs < 0 ? "ahead of" : "behind"}`;
  const risk = `a host stops serving at a skew of ${limits.clockSkewMs / 1000} s`;
  const message = `this machine's clock is ${gap} NATS's, and ${risk}; set both by NTP`;
  return [{ check: "clock", about: "this machine", message }];
}

export function checkDisk(folder: string, freeBytes: number): Warning[] {
  if (freeBytes >= lowDiskBytes) return [];
  const message = `the disk of ${folder} is ${freeBytes < mib ? "full" : "nearly full"}, with ${inMib(freeBytes)} free; free some space`;
  return [{ check: "disk", about: folder, message }];
}

export function checkServer(report: ServerReport): Warning[] {
  const { server_name: about, jetstream, healthError } = report;
  const [server, max] = [`NATS server ${about}`, jetstream.config?.max_storage];
  const warnings = [
    ...checkLimit(`the store of ${server}`, jetstream.stats?.storage, max, "max_file_store", inMib),
    ...checkLimit(
      `the space reserved on ${server}`,
      reservedBytes(jetstream.stats?.reserved_storage),
      max,
      "max_file_store",
      inMib,
    ),
    ...checkLimit(
      `the number of connections to ${server}`,
      report.connections,
      report.max_connections,
      "max_connections",
    ),
  ];
  if (healthError === undefined) return warnings;
  const problem: Warning = mentionsFullDisk(healthError)
    ? {
        check: "disk",
        about,
        message: `the disk of ${server} is full; free some space, and restart that server`,
      }
    : { check: "health", about, message: `${server} is unhealthy: ${healthError}` };
  return [problem, ...warnings];
}

/** An account has either one set of limits, or one set (a tier) for each number of replicas. */
export function checkLimits(
  account: JetStreamAccountStats | undefined,
  streams: readonly StreamInfo[],
): Warning[] {
  const tier = account?.tiers?.[`R${streams[0]?.config.num_replicas ?? 1}`] ?? account;
  const { max_storage, max_streams, max_consumers } = tier?.limits ?? {};
  return [
    ...checkLimit("the NATS account's store", tier?.storage, max_storage, "max_file", inMib),
    ...checkLimit(
      "the space reserved in the NATS account",
      reservedBytes(tier?.reserved_storage),
      max_storage,
      "max_file",
      inMib,
    ),
    ...checkLimit("the NATS account's number of streams", tier?.streams, max_streams, "max_streams"),
    ...streams.flatMap(({ config, state }) => [
      ...checkLimit(`the size of ${config.name}`, state.bytes, config.max_bytes, "max_bytes", inMib),
      ...checkLimit(
        `the number of consumers on ${config.name}`,
        state.consumer_count,
        Math.min(...[config.max_consumers, max_consumers ?? 0].filter((limit) => limit > 0)),
        "max_consumers",
      ),
    ]),
  ];
}

/** NATS writes "no limit" as 0 or -1. */
function checkLimit(
  about: string,
  used: number | undefined,
  limit: number | undefined,
  setting: string,
  show: (amount: number) => string = String,
): Warning[] {
  if (!used || !limit || limit < 0 || used < limit * nearlyReached) return [];
  const message = `${about} ${used < limit ? "is near" : "has reached"} its limit, at ${show(used)} of ${show(limit)}; raise \`${setting}\``;
  return [{ check: "limits", about, message }];
}

function inMib(bytes: number): string {
  return `${Number((bytes / mib).toFixed(1))} MiB`;
}
