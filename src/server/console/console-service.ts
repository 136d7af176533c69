import type { Commands } from "../../engine/client/command-client.js";
import type { NatsOptions } from "../../engine/nats/connect.js";
import { type HistorySources, historyOf } from "./history.js";
import { KeyShelves } from "./key-list-cache.js";
import { Overview, type OverviewSources } from "./overview.js";
import { Verification } from "./verification.js";
import type { HistoryView, SiteView } from "./views.js";

export interface DeskSources extends OverviewSources {
  readonly nats: NatsOptions;
  /** They are sent as `admin`. */
  readonly commands: Commands;
}

export interface HistoryQuery {
  readonly actor: string;
  readonly tenant: string;
  readonly key?: string | undefined;
  readonly after?: string | undefined;
}

/** What one host does for the console. Until it is asked, it runs no timer, reader or process. */
export class ConsoleDesk {
  readonly overview: Overview;
  readonly verification: Verification;
  readonly keys: KeyShelves;

  constructor(private readonly sources: DeskSources) {
    const { session, commands, nats } = sources;
    const { publicKeys, signingKey } = session.deployment;
    const { namespace } = session.js.names;
    this.overview = new Overview(sources);
    this.verification = new Verification({ nats, namespace, publicKey: publicKeys[signingKey] });
    this.keys = new KeyShelves(session, commands);
  }

  site(): SiteView {
    const { session, hostId, registry } = this.sources;
    const actors = registry.defined.map(({ name, per, commands }) => ({
      name,
      per,
      commands: Object.keys(commands).filter(
        (each) => !["query", "search"].includes(commands[each]?.kind ?? ""),
      ),
    }));
    return { namespace: session.js.names.namespace, host: hostId, actors };
  }

  history(query: HistoryQuery, queryAudit: HistorySources["queryAudit"]): Promise<HistoryView> {
    const { session, commands, registry } = this.sources;
    const { actor, tenant, key, after } = query;
    return historyOf({ session, commands, queryAudit }, { actor: registry.actor(actor), tenant, key }, after);
  }

  async close(): Promise<void> {
    this.verification.stop();
    await this.keys.close();
  }
}
