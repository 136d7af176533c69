import { generateKeyPairSync, randomBytes } from "node:crypto";
import { isDeepStrictEqual } from "node:util";
import { hasCode, invariant, LatchlogError, quote } from "../base/errors.js";
import { limits } from "../base/limits.js";
import { parseOrThrow } from "../base/schemas.js";
import { type HostKeys, Keyring } from "../keyring/keyring.js";
import {
  allPartitions,
  type Deployment,
  deploymentName,
  deploymentSchema,
  findDeployment,
  logId,
  type StoredDeployment,
  writeDeployment,
} from "../log/deployment.js";
import { compactFormat, format } from "../log/format.js";
import type { Group } from "../model/group.js";
import type { JetStream } from "../nats/jetstream.js";
import { isOlderThan } from "../nats/server-version.js";
import { defaultLayout, type Layout, layoutSchema } from "../routing/layout.js";
import { applySizes, assertSubscriptionsFit, fitToAccount, readAccount } from "./account.js";
import { Founding, isUnfinished } from "./founding.js";
import { checkStreams, dataLost, findDeploymentEvidence } from "./lost-streams.js";
import { defaultReplicas } from "./replicas.js";
import { deploymentStreams, ensureStreams, registerStream, rootStreams, type StreamSpec } from "./streams.js";

/** An omitted option keeps the deployment's current value, or gets its default at the first start. */
export interface DeploymentOptions {
  /** The name of the deployment to join. The host then refuses to join any other, and never creates one. */
  readonly expectDeployment?: string | undefined;
  /**
   * The layout is fixed at the first start. A host that asks for a different one refuses to join. A new deployment gets
   * the compact layout, unless `regions`, `partitionsPerRegion` or `regionTags` is given.
   */
  readonly layout?: Partial<Omit<Layout, "number" | "compact">> | undefined;
  /** The number of copies of every stream. Default: 3 on a NATS cluster, and 1 on a single server. */
  readonly replicas?: number | undefined;
  /** For each region, the tag of the NATS servers that hold its streams. */
  readonly regionTags?: Readonly<Record<string, string>> | undefined;
  /** For each group, how many seconds of its log are kept. Null keeps the log for ever. */
  readonly retention?: Readonly<Record<string, number | null>> | undefined;
  /** The maximum size of a new queue stream. It also raises a lower limit on an existing one. */
  readonly queueBytes?: number | undefined;
  /**
   * The maximum size of a new log, snapshot or key stream. It also raises a lower limit on an existing one. By default
   * there is no limit, unless the NATS account requires one.
   */
  readonly streamBytes?: number | undefined;
}

export interface Provisioned {
  readonly deployment: Deployment;
  readonly keyring: Keyring;
  readonly keys: HostKeys;
}

interface ProvisionOptions extends DeploymentOptions {
  readonly previousMasterKey?: Uint8Array | undefined;
  /** The region that the host prefers. It is only validated here. */
  readonly region?: string | undefined;
}

/**
 * Creates a deployment in the namespace, or joins the existing one, and creates any streams that it needs. Hosts
 * may do this concurrently: the record is written with optimistic concurrency, and a host that loses starts again.
 * If a first start fails, it removes what it has created (see `Founding`).
 */
export async function provision(
  js: JetStream,
  masterKey: Uint8Array,
  groups: readonly Group[],
  options: ProvisionOptions,
): Promise<Provisioned & { readonly lostQueues: readonly string[] }> {
  assertSupportedServer(js);
  const keyring = new Keyring(js, masterKey, options.previousMasterKey);
  const founding = new Founding(js);
  let blank: Deployment | undefined;
  for (;;) {
    try {
      // Read the account before the streams. A stream that another host adds in between is then not counted twice.
      const account = await readAccount(js);
      const fitted = (specs: StreamSpec[], { replicas }: Deployment): Promise<StreamSpec[]> =>
        fitToAccount(js, account, specs, replicas, options.streamBytes);
      const found = await js.retry(() => findExpected(js, options.expectDeployment));
      const current = found?.deployment ?? blank ?? (await blankDeployment(js, groups, options));
      if (!found) blank = current;
      // Join before looking closer, because another host may be removing this record and its streams.
      if (found && isUnfinished(current) && !founding.hasJoined) {
        await founding.join(await fitted(rootStreams(js.names), current), current);
        continue;
      }
      const lostQueues = found ? await js.retry(() => checkStreams(js, current, groups)) : [];
      const planned = withOptions(current, groups, options);
      const wanted = deploymentStreams(js, planned, groups, options.queueBytes);
      const streams = await fitted(wanted, planned);
      if (!found && !founding.hasJoined) {
        await assertSubscriptionsFit(js, allPartitions(planned).length);
        await founding.join(streams, planned);
        continue;
      }
      const stored = found ?? (await bootstrap(js, keyring, current, streams));
      const keys = await js.retry(() => keyring.hostKeys(stored.deployment));
      const deployment = withOptions(stored.deployment, groups, options);
      await ensureStreams(js, streams, deployment.replicas);
      await applySizes(js, wanted, options);
      // Write the record last, so that a client sees a group only after its streams exist.
      if (!isDeepStrictEqual(deployment, stored.deployment))
        await writeDeployment(js, deployment, stored.seq);
      return { deployment, keyring, keys, lostQueues };
    } catch (error) {
      if (hasCode(error, "fenced")) continue;
      throw await founding.abandon(error);
    }
  }
}

/** Throws if the NATS server is too old, lacks JetStream, or has too small a limit on message size. */
export function assertSupportedServer({ nats, domain }: JetStream): void {
  const { version = "0.0", jetstream, max_payload = 0 } = nats.info ?? {};
  if (isOlderThan(version, "2.11")) {
    throw new LatchlogError(
      "nats_too_old",
      `nats-server ${version} is too old; Latchlog needs 2.11 or later`,
    );
  }
  // A leaf node needs no JetStream of its own to reach a domain.
  if (!jetstream && domain === undefined) {
    throw new LatchlogError(
      "no_jetstream",
      "this nats-server has no JetStream; start it with `jetstream {}` or -js, or, on a leaf node, give --jetstream-domain",
    );
  }
  if (max_payload < limits.messageBytes) {
    const problem = `NATS's max_payload is ${max_payload} bytes; Latchlog needs ${limits.messageBytes} or more`;
    throw new LatchlogError("nats_refused", problem);
  }
}

/** Resolves to the deployment to join, or to undefined if this host may create one. */
async function findExpected(
  js: JetStream,
  expected: string | undefined,
): Promise<StoredDeployment | undefined> {
  if (expected !== undefined && !logId.safeParse(expected).success) {
    const problem = `the expected deployment, ${quote(expected)}, is not a deployment's name`;
    const remedy = "give the 16 hexadecimal digits that `latchlog status` shows as `deployment`";
    throw new LatchlogError("invalid_option", `${problem}; ${remedy}`);
  }
  const where = `the namespace "${js.names.namespace}"`;
  let stored = await findDeployment(js);
  const evidence = stored ? undefined : await findDeploymentEvidence(js);
  if (evidence !== undefined) {
    stored = await findDeployment(js);
    if (stored === undefined) throw dataLost(`${where} has no deployment record, but ${evidence}`);
  }
  const name = stored && deploymentName(stored.deployment);
  if (expected === undefined || expected === name) return stored;
  const problem = `this host expects the deployment ${expected}, but ${where} holds ${name ?? "none"}`;
  const remedy = "check the NATS address and the namespace, and if the data is lost, restore a backup";
  throw new LatchlogError("wrong_deployment", `${problem}; ${remedy}`);
}

/** Returns the record of a new deployment, without its keys and groups. */
async function blankDeployment(
  js: JetStream,
  groups: readonly Group[],
  options: ProvisionOptions,
): Promise<Deployment> {
  const layout = firstLayout(options);
  const blank: Deployment = {
    format: layout.compact ? compactFormat : format,
    log: newLogId(),
    ancestors: [],
    layout,
    replicas: 1,
    regionTags: {},
    retention: {},
    groups: {},
    writtenGroups: [],
    publicKeys: {},
    signingKey: "",
    digestKey: "",
  };
  // Validate the options first, because choosing the replicas can take several seconds.
  const { regionTags } = withOptions(blank, groups, options);
  return { ...blank, replicas: options.replicas ?? (await defaultReplicas(js, regionTags)) };
}

/** Creates a deployment's keys and record. Throws `fenced` if another host writes the record first. */
async function bootstrap(
  js: JetStream,
  keyring: Keyring,
  blank: Deployment,
  streams: readonly StreamSpec[],
): Promise<StoredDeployment> {
  await ensureStreams(js, registerStream(js.names, streams, "key"), blank.replicas);
  const { publicKey, privateKey } = generateKeyPairSync("ed25519");
  const signingKey = await keyring.add(privateKey.export({ format: "der", type: "pkcs8" }));
  const digestKey = await keyring.add(randomBytes(32));
  const { x } = publicKey.export({ format: "jwk" });
  invariant(x !== undefined, "an Ed25519 JWK holds the public key in `x`");
  const publicKeys = { [signingKey]: x };
  const deployment = { ...blank, publicKeys, signingKey, digestKey };
  try {
    return { deployment, seq: await writeDeployment(js, deployment, 0) };
  } catch (error) {
    // Destroy the new keys only if another host's record won. `fenced` is also thrown if this record was stored and
    // another host has already updated it. The keys are then in use.
    if (hasCode(error, "fenced") && (await findDeployment(js))?.deployment.log !== deployment.log) {
      await Promise.all([keyring.destroy(signingKey), keyring.destroy(digestKey)]);
    }
    throw error;
  }
}

export function newLogId(): string {
  return randomBytes(8).toString("hex");
}

function firstLayout({ layout: requested = {}, regionTags = {} }: DeploymentOptions): Layout {
  const isRegional =
    requested.regions !== undefined ||
    requested.partitionsPerRegion !== undefined ||
    Object.keys(regionTags).length > 0;
  const regions = (requested.regions ?? defaultLayout.regions).toSorted();
  const defaultHome = regions.includes(defaultLayout.homeRegion)
    ? defaultLayout.homeRegion
    : requested.regions?.[0];
  const layout = {
    number: defaultLayout.number,
    regions,
    homeRegion: requested.homeRegion ?? defaultHome,
    partitionsPerRegion: requested.partitionsPerRegion ?? defaultLayout.partitionsPerRegion,
    ...(isRegional ? {} : { compact: true }),
  };
  return parseOrThrow(layoutSchema, layout, "layout", "invalid_option");
}

/** Returns the record with this host's groups and options applied. Throws if they conflict with the record. */
function withOptions(
  deployment: Deployment,
  groups: readonly Group[],
  options: ProvisionOptions,
): Deployment {
  assertSameLayout(deployment.layout, options.layout);
  assertKnown(
    "region",
    options.region === undefined ? [] : [options.region],
    "region",
    deployment.layout.regions,
  );
  const placements = new Map(Object.entries(deployment.groups));
  for (const { name, placement } of groups) {
    const stored = placements.get(name) ?? placement;
    if (stored !== placement) {
      const problem = `the group "${name}" is stored with ${stored} placement, and is now defined as ${placement}`;
      throw new LatchlogError("layout_mismatch", `${problem}; a placement cannot change`);
    }
    placements.set(name, placement);
  }
  assertKnown("retention", Object.keys(options.retention ?? {}), "group", [...placements.keys()]);
  assertKnown("regionTags", Object.keys(options.regionTags ?? {}), "region", deployment.layout.regions);
  assertCanPlace(deployment.layout, options.regionTags);
  const next = {
    ...deployment,
    replicas: options.replicas ?? deployment.replicas,
    regionTags: { ...deployment.regionTags, ...options.regionTags },
    retention: { ...deployment.retention, ...options.retention },
    groups: Object.fromEntries(placements),
    // A record from the first release has no such list. That release wrote to every group as soon as it started.
    writtenGroups: deployment.writtenGroups ?? Object.keys(deployment.groups),
  };
  return parseOrThrow(deploymentSchema, next, "", "invalid_option");
}

/** The compact layout keeps every region's state in the home region's streams, so it cannot place the other regions. */
export function assertCanPlace(
  { compact, homeRegion }: Layout,
  regionTags: Deployment["regionTags"] = {},
): void {
  const other = Object.keys(regionTags).find((region) => region !== homeRegion);
  if (!compact || other === undefined) return;
  const problem = `regionTags: this deployment has the compact layout, which keeps the state of ${quote(other)} in ${homeRegion}`;
  throw new LatchlogError(
    "layout_mismatch",
    `${problem}; to place regions apart, give the tags at the first start`,
  );
}

function assertKnown(option: string, names: readonly string[], kind: string, known: readonly string[]): void {
  const unknown = names.find((name) => !known.includes(name));
  if (unknown === undefined) return;
  const problem = `${option}: there is no ${kind} ${quote(unknown)}; there are ${known.join(", ")}`;
  throw new LatchlogError("invalid_option", problem);
}

function assertSameLayout(stored: Layout, requested: DeploymentOptions["layout"] = {}): void {
  const wanted = { ...requested, regions: requested.regions?.toSorted() };
  for (const field of ["regions", "homeRegion", "partitionsPerRegion"] as const) {
    if (wanted[field] === undefined || String(wanted[field]) === String(stored[field])) continue;
    const problem = `this deployment's ${field} is ${stored[field]}, not ${wanted[field]}`;
    throw new LatchlogError("layout_mismatch", `${problem}; the layout is fixed at the first start`);
  }
}

/** Returns how long a group's log is kept, or undefined if it is kept for ever. */
export function retentionMs({ retention }: Deployment, group: Group): number | undefined {
  const seconds = Object.hasOwn(retention, group.name) ? retention[group.name] : group.retentionSeconds;
  return typeof seconds === "number" ? seconds * 1000 : undefined;
}
