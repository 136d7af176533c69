import { once } from "node:events";
import { createServer } from "node:net";
import { setTimeout as delay } from "node:timers/promises";
import { hasCode } from "../../engine/base/errors.js";
import { defaultNamespace } from "../../engine/nats/subject-names.js";
import { type ServeOptions, type Server, serve } from "../../server/serve.js";
import { loadDefinitions } from "../shared/definitions.js";
import { createLogger } from "../shared/logger.js";
import { fields, printValue } from "../shared/output.js";
import { masterKeys, targetOf } from "../shared/target.js";
import { defaultHttpPort, type ServeFlags } from "./serve-flags.js";

/**
 * How long to wait for start-up to finish after a stop signal. Start-up may be blocked on a quorum or a long
 * replay.
 */
const abandonStartMs = 5000;

/** Runs the server until `interrupted` aborts. It throws if the server fails first. */
export async function runServer(flags: ServeFlags, interrupted: AbortSignal): Promise<void> {
  const log = createLogger(flags.logLevel, flags.json);
  let serving = false;
  const options: ServeOptions = {
    ...(await optionsOf(flags)),
    logger: {
      // Log at debug level while starting and stopping, when every partition is expected to change owner.
      info: (details, message) => log[serving ? "info" : "debug"](details, message),
      warn: log.warn.bind(log),
      error: log.error.bind(log),
    },
  };
  if (interrupted.aborted) return;
  const stopRequested = once(interrupted, "abort").then(() => undefined);
  const starting = start(options).catch((error: unknown) => {
    if (!interrupted.aborted) throw error;
  });
  const server = await Promise.race([starting, stopRequested.then(() => delay(abandonStartMs))]);
  if (!server) return;
  try {
    if (interrupted.aborted) return;
    serving = true;
    await announce(flags, options, server);
    const failure = await Promise.race([stopRequested, server.failed]);
    if (failure && !interrupted.aborted) throw failure;
    serving = false;
    log.info("stopping");
  } finally {
    await server.stop();
  }
}

async function optionsOf(flags: ServeFlags): Promise<ServeOptions> {
  const { natsPort, httpPort, httpAddress, region, replicas, retention, queueBytes } = flags;
  const { regions, homeRegion, partitionsPerRegion } = flags;
  const target = await targetOf(flags);
  const secrets = target.nats && { ...masterKeys(), adminToken: process.env.LATCHLOG_ADMIN_TOKEN?.trim() };
  const { actors, reactions, families } = await loadDefinitions(flags.actors);
  return {
    ...target,
    ...secrets,
    monitorUrls: flags.monitorUrls,
    natsPort,
    httpPort,
    httpAddress,
    auditIndex: flags.auditIndex,
    namespace: target.namespace ?? defaultNamespace,
    region,
    standby: flags.standby,
    webhookAllow: flags.webhookAllow,
    expectDeployment: flags.expectDeployment ?? (process.env.LATCHLOG_EXPECT_DEPLOYMENT?.trim() || undefined),
    layout: { regions, homeRegion, partitionsPerRegion },
    replicas,
    regionTags: flags.regionTag,
    retention,
    queueBytes,
    streamBytes: flags.streamBytes,
    actors,
    reactions,
    families,
  };
}

/**
 * Starts the server. If no HTTP port was given, it uses the default port if that is free, and otherwise any
 * free port.
 */
async function start(options: ServeOptions): Promise<Server> {
  if (options.httpPort !== undefined) return serve(options);
  if (await isFree(defaultHttpPort, options.httpAddress)) {
    try {
      return await serve({ ...options, httpPort: defaultHttpPort });
    } catch (error) {
      // Another host that started at the same time may have taken the port since the check.
      if (!hasCode(error, "port_taken")) throw error;
    }
  }
  return serve(options);
}

async function isFree(port: number, address = "127.0.0.1"): Promise<boolean> {
  const probe = createServer((socket) => socket.destroy());
  try {
    await once(probe.listen(port, address), "listening");
    await once(probe.close(), "close");
    return true;
  } catch {
    return false;
  }
}

function announce(
  flags: ServeFlags,
  { namespace, actors = [] }: ServeOptions,
  server: Server,
): Promise<void> {
  const { id, deployment, httpUrl, embedded } = server;
  const natsUrl = embedded?.url ?? flags.nats;
  const envFile = embedded?.envFile;
  const names = actors.map(({ name }) => name);
  const isOnOtherPort = flags.httpPort === undefined && !httpUrl.endsWith(`:${defaultHttpPort}`);
  const facts = fields({
    NATS: natsUrl,
    HTTP: isOnOtherPort ? `${httpUrl} (the default port, ${defaultHttpPort}, is taken)` : httpUrl,
    console: `${httpUrl}/console`,
    namespace: namespace === defaultNamespace ? undefined : namespace,
    deployment,
    credentials: envFile,
    "your actors": names.join(", ") || undefined,
  });
  return printValue(
    flags,
    {
      serving: true,
      host: id,
      pid: process.pid,
      namespace,
      deployment,
      natsUrl,
      httpUrl,
      envFile,
      actors: names,
    },
    ["Latchlog is serving. Ctrl-C stops it.", ...facts.map((line) => `  ${line}`)],
  );
}
