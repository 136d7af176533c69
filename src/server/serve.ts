import { join } from "node:path";
import { LatchlogError } from "../engine/base/errors.js";
import { defaultDataDir } from "../engine/client/options.js";
import type { NatsOptions } from "../engine/nats/connection/connect.js";
import { defaultNamespace } from "../engine/nats/subject-names.js";
import { parseMonitorUrls } from "../tools/doctor/monitoring-port.js";
import { startEmbedded } from "../tools/embedded/index.js";
import { readNextMasterKey } from "../tools/embedded/next-master-key.js";
import { type AuditService, openAuditService } from "./audit-service.js";
import { type HostSettings, type RunningHost, startHost } from "./host.js";
import { createApp } from "./http/app.js";
import { startHttp } from "./http/listen.js";
import { logWarnings } from "./log-warnings.js";
import { namespacesOn } from "./master-key.js";
import { allRoutes } from "./routes/index.js";

export interface ServeOptions extends HostSettings {
  /** An existing NATS to join. It requires `masterKey`. By default, an embedded NATS is started in `dataDir`. */
  readonly nats?: NatsOptions | undefined;
  readonly masterKey?: Uint8Array | undefined;
  /** The key that `masterKey` replaces. Set it until `latchlog master-key rotate` has finished. */
  readonly previousMasterKey?: Uint8Array | undefined;
  /** The bearer token for the `/admin` routes, when `nats` is set. Without it, those routes refuse every request. */
  readonly adminToken?: string | undefined;
  /** The monitoring URLs of the servers in `nats`. Without them, fsync and the servers' own limits go unchecked. */
  readonly monitorUrls?: readonly string[] | undefined;
  /** Default: `./.latchlog`. */
  readonly dataDir?: string | undefined;
  /**
   * The folder of the audit index, or false for no index. With `nats`, the default is no index. Otherwise it is
   * `<dataDir>/audit`, which the first query creates.
   */
  readonly auditIndex?: string | false | undefined;
  /** The port of the embedded NATS. Default: the previous run's port if it is free, and otherwise any free port. */
  readonly natsPort?: number | undefined;
  /** Default: any free port. */
  readonly httpPort?: number | undefined;
  /** Default: loopback. */
  readonly httpAddress?: string | undefined;
}

export interface Server extends Pick<RunningHost, "id" | "deployment" | "failed" | "trouble" | "stop"> {
  readonly httpUrl: string;
  /**
   * The URL of the embedded NATS, and the file from which `connect()` reads its credentials. Undefined with
   * `nats`.
   */
  readonly embedded: { readonly url: string; readonly envFile: string } | undefined;
}

/**
 * Starts a host, an HTTP server and, unless `nats` is given, a NATS server. Resolves once commands are being
 * served.
 */
export async function serve(options: ServeOptions = {}): Promise<Server> {
  const cleanups: (() => Promise<void>)[] = [];
  let stopped: Promise<void> | undefined;
  const stop = (): Promise<void> => {
    stopped ??= cleanups.reduceRight((before, cleanup) => before.finally(cleanup), Promise.resolve());
    return stopped;
  };
  try {
    let host: RunningHost | undefined;
    let audit: AuditService | undefined;
    const {
      httpAddress = "127.0.0.1",
      httpPort = 0,
      dataDir = defaultDataDir,
      natsPort,
      namespace,
      logger,
    } = options;
    const monitorUrls = options.nats && parseMonitorUrls(options.monitorUrls);
    const embedded = options.nats ? undefined : await startEmbedded({ dataDir, natsPort, namespace, logger });
    if (embedded) cleanups.push(embedded.stop);
    const adminToken = embedded?.adminToken ?? options.adminToken;
    const routes = allRoutes({ host: () => host ?? stillStarting(), audit: () => audit ?? stillStarting() });
    const app = createApp(routes, { adminToken, logger });
    const http = await startHttp(httpAddress, httpPort, app.fetch, logger);
    cleanups.push(http.close);

    const masterKey = embedded?.masterKey ?? options.masterKey;
    if (masterKey === undefined)
      throw new LatchlogError("invalid_option", "joining a NATS needs the master key");
    const nextMasterKey = embedded && (await readNextMasterKey(dataDir));
    const hostOptions = {
      ...options,
      nats: options.nats ?? { servers: embedded?.url, ...embedded?.host },
      masterKey,
      ...(nextMasterKey && { masterKey: nextMasterKey, previousMasterKey: masterKey }),
    };
    if (embedded?.wasUsed)
      assertHoldsDeployment(dataDir, await namespacesOn(hostOptions.nats), options.namespace);
    const started = await startHost(hostOptions);
    host = { ...started, trouble: () => embedded?.trouble() ?? started.trouble() };
    cleanups.push(host.stop);
    if (embedded && !embedded.wasUsed) await embedded.markUsed();
    audit = await openAuditService(hostOptions, embedded && join(dataDir, "audit"));
    cleanups.push(audit.close);

    const natsExited = embedded?.exited.then(
      () => new LatchlogError("nats_exited", "the embedded nats-server has stopped"),
    );
    const failed = Promise.race(natsExited ? [host.failed, natsExited] : [host.failed]);
    const failure = await Promise.race([host.ready, failed]);
    if (failure) throw failure;
    const doctorOptions = { monitorUrls, embeddedIn: embedded && dataDir };
    if (logger) cleanups.push(await logWarnings(() => started.diagnose(doctorOptions), logger));
    return {
      id: host.id,
      deployment: host.deployment,
      httpUrl: http.url,
      embedded: embedded && { url: embedded.url, envFile: embedded.envFile },
      failed: failed.then((error) => (stopped ? new Promise<never>(() => {}) : error)),
      trouble: host.trouble,
      stop,
    };
  } catch (error) {
    await stop();
    throw error;
  }
}

/**
 * Checks a data folder that has been used before, so that an empty deployment is not created by accident. A new
 * deployment is allowed there only in a namespace that was requested explicitly.
 */
function assertHoldsDeployment(
  dataDir: string,
  existing: readonly string[],
  requested: string | undefined,
): void {
  if (existing.length === 0) {
    const problem = `the data folder ${dataDir} has been used, but its store, ${join(dataDir, "nats")}, has no deployment`;
    const remedy =
      "put the store back, restore a backup with `latchlog restore`, or choose another folder to start afresh";
    throw new LatchlogError("data_lost", `${problem}; ${remedy}`);
  }
  if (requested !== undefined || existing.includes(defaultNamespace)) return;
  const problem = `the data folder ${dataDir} holds the namespace ${existing.join(", ")}, and not ${defaultNamespace}`;
  throw new LatchlogError("wrong_deployment", `${problem}; say which to serve with --namespace`);
}

function stillStarting(): never {
  throw new LatchlogError("unavailable", "starting");
}
