import type { CommandClient } from "../../engine/client/command-client.js";
import type { NatsOptions } from "../../engine/nats/connection/connect.js";
import { type HistorySources, historyOf } from "./history.js";
import { KeyListCache } from "./key-list-cache.js";
import { Overview, type OverviewSources } from "./overview.js";
import { Verification } from "./verification.js";
import type { DeploymentView, HistoryView } from "./views.js";

export interface ConsoleSources extends OverviewSources {
  readonly nats: NatsOptions;
  /** Sends commands as `admin`. */
  readonly commands: CommandClient;
}

export interface HistoryQuery {
  readonly actor: string;
  readonly tenant: string;
  readonly key?: string | undefined;
  readonly after?: string | undefined;
}

/** The back end of the web console on one host. It starts no timer, reader or process until a request needs one. */
export class ConsoleService {
  readonly overview: Overview;
  readonly verification: Verification;
  readonly keys: KeyListCache;

  constructor(private readonly sources: ConsoleSources) {
    const { connection, commands, nats } = sources;
    const { publicKeys, signingKey } = connection.deployment;
    const { namespace } = connection.js.names;
    this.overview = new Overview(sources);
    this.verification = new Verification({ nats, namespace, publicKey: publicKeys[signingKey] });
    this.keys = new KeyListCache(connection, commands);
  }

  deployment(): DeploymentView {
    const { connection, hostId, registry } = this.sources;
    const actors = registry.defined.map(({ name, per, commands }) => ({
      name,
      per,
      commands: Object.entries(commands)
        .filter(([, { kind }]) => kind !== "query" && kind !== "search")
        .map(([command]) => command),
    }));
    return { namespace: connection.js.names.namespace, host: hostId, actors };
  }

  history(query: HistoryQuery, queryAudit: HistorySources["queryAudit"]): Promise<HistoryView> {
    const { connection, commands, registry } = this.sources;
    const { actor, tenant, key, after } = query;
    return historyOf(
      { connection, commands, queryAudit },
      { actor: registry.actor(actor), tenant, key },
      after,
    );
  }

  async close(): Promise<void> {
    this.verification.stop();
    await this.keys.close();
  }
}
