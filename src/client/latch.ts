import { builtInActors } from "../actors/index.js";
import { type Calls, callsTo, type KeylessCalls } from "../engine/client/calls.js";
import { CommandClient, type SendOptions } from "../engine/client/command-client.js";
import { type ConnectOptions, resolveSettings, type Settings } from "../engine/client/options.js";
import { gatherStatus, type Status } from "../engine/client/status.js";
import { type FollowerControls, type Following, follow } from "../engine/follower/follow.js";
import type { Actor } from "../engine/model/actor.js";
import type { Projection, Reads } from "../engine/model/projection.js";
import { JetStream } from "../engine/nats/jetstream.js";
import { SubjectNames } from "../engine/nats/subject-names.js";
import { Connection } from "../engine/protocol/connection.js";
import type { Reply, Request } from "../engine/protocol/messages.js";
import { assertSuitable } from "../engine/provision/provision.js";
import { ApiKeys } from "./api-keys/api-keys.js";
import { KeyDirectoryCache } from "./api-keys/key-directory-cache.js";
import { SessionTokens } from "./api-keys/session-tokens.js";
import { Subjects } from "./api-keys/subjects.js";
import { UsageReporter } from "./api-keys/usage-reporter.js";
import { PermissionChanges, Revocations } from "./feeds/index.js";
import { SharedTailReaders } from "./feeds/shared-tail-readers.js";
import { type OAuth, oauthOn } from "./oauth/index.js";
import { type Credentials, openCredentials } from "./peers/credentials.js";
import { openPeers, type Peers } from "./peers/peers.js";
import { Records, type RecordsOptions } from "./records/records.js";
import { Sessions } from "./sessions/sessions.js";
import { ShardPlanCache } from "./sharding/shard-plan-cache.js";
import type { Follow, FollowOptions } from "./shared/follow-options.js";
import type { StoreOptions } from "./shared/store.js";
import { Webhooks } from "./webhooks/webhooks.js";

/** A connection to Latchlog. Make one with `connect`, share it, and close it. */
export interface Latch {
  /** The tenant of every call that names none. */
  readonly tenant: string;
  readonly apiKeys: ApiKeys;
  readonly sessionTokens: SessionTokens;
  readonly subjects: Subjects;
  readonly sessions: Sessions;
  readonly oauth: OAuth;
  readonly revocations: Revocations;
  readonly permissions: PermissionChanges;
  readonly webhooks: Webhooks;

  /** Follows `peerIndex`, and puts the writes beside its synchronous reads. */
  peers(options?: StoreOptions): Promise<Peers>;

  /** Follows `credentialIndex`, and puts the writes beside it: the shape of `memoryCredentials()`. */
  credentials(options?: StoreOptions): Promise<Credentials>;

  /** One tenant's records. It holds no resource, so there is nothing to close. */
  records(options?: RecordsOptions): Records;

  /** An actor's commands as typed functions: `latch.actor(apiKey, id).disable()`. */
  actor<A extends Actor>(actor: A): KeylessCalls<A>;
  actor<A extends Actor & { per: "key" }>(actor: A, key: string): Calls<A>;

  /** Resolves to the wire reply, refusals included. It rejects only if the outcome is not known. */
  send(request: Request, options?: SendOptions): Promise<Reply>;

  /** Resolves once JetStream holds the command. It has no deadline, and is applied when a host next runs. */
  enqueue(request: Request, options?: Pick<SendOptions, "timeoutMs">): Promise<{ id: string }>;

  /** Keeps a projection in this process's memory. Resolves when it has caught up. */
  follow<R extends Reads>(projection: Projection<R>, options?: FollowOptions): Promise<Following<R>>;

  status(): Promise<Status>;

  /** Waits for the commands that are under way, closes the followers, and disconnects. */
  close(): Promise<void>;
}

/** Finds the server from `options`, else from `LATCHLOG_*` variables, else from `./.latchlog/env`. */
export async function connect(options: ConnectOptions = {}): Promise<Latch> {
  const settings = resolveSettings(options);
  return new Client(await openConnection(settings), settings, [...builtInActors, ...(options.actors ?? [])]);
}

export async function openConnection({ nats, namespace, caller }: Settings): Promise<Connection> {
  const js = await JetStream.connect(nats, new SubjectNames(namespace), caller);
  try {
    assertSuitable(js);
    return await Connection.open(js, caller);
  } catch (error) {
    await js.nats.close();
    throw error;
  }
}

class Client implements Latch {
  readonly tenant: string;
  readonly apiKeys: ApiKeys;
  readonly sessionTokens: SessionTokens;
  readonly subjects: Subjects;
  readonly sessions: Sessions;
  readonly oauth: OAuth;
  readonly revocations: Revocations;
  readonly permissions: PermissionChanges;
  readonly webhooks: Webhooks;
  // Private in the language's own way, so that logging a client cannot print its password.
  readonly #connection: Connection;
  readonly #commands: CommandClient;
  readonly #tailReaders: SharedTailReaders;
  readonly #followers = new Set<FollowerControls>();
  readonly #follow: Follow = (projection, options) => this.follow(projection, options);
  #closed: Promise<void> | undefined;

  constructor(connection: Connection, settings: Settings, actors: readonly Actor[]) {
    this.#connection = connection;
    this.tenant = settings.tenant;
    this.#commands = new CommandClient(connection, settings, new ShardPlanCache(connection));
    for (const actor of actors) this.#commands.learn(actor);
    this.apiKeys = new ApiKeys(this.#commands, new KeyDirectoryCache(this.#follow, this.tenant));
    this.sessionTokens = new SessionTokens(this.#commands);
    this.subjects = new Subjects(this.#commands);
    this.sessions = new Sessions(this.#commands);
    this.oauth = oauthOn(this.#commands);
    this.#tailReaders = new SharedTailReaders(connection);
    this.revocations = new Revocations(this.#commands, this.#tailReaders, this.tenant);
    this.permissions = new PermissionChanges(this.#commands, this.#tailReaders, this.tenant);
    this.webhooks = new Webhooks(this.#commands);
  }

  peers(options: StoreOptions = {}): Promise<Peers> {
    return openPeers(this.#commands, this.#follow, options);
  }

  credentials(options: StoreOptions = {}): Promise<Credentials> {
    return openCredentials(this.#commands, this.#follow, options);
  }

  records(options: RecordsOptions = {}): Records {
    return new Records(this.#commands, this.#follow, options.tenant ?? this.tenant, options);
  }

  actor<A extends Actor>(actor: A): KeylessCalls<A>;
  actor<A extends Actor & { per: "key" }>(actor: A, key: string): Calls<A>;
  actor(actor: Actor, key?: string): object {
    return callsTo(this.#commands, actor, key);
  }

  send(request: Request, options: SendOptions = {}): Promise<Reply> {
    return this.#commands.send(request, options, identity);
  }

  enqueue(request: Request, options: Pick<SendOptions, "timeoutMs"> = {}): Promise<{ id: string }> {
    return this.#commands.enqueue(request, options);
  }

  async follow<R extends Reads>(
    projection: Projection<R>,
    options: FollowOptions = {},
  ): Promise<Following<R>> {
    const usage =
      options.reportUsage === false
        ? undefined
        : new UsageReporter(this.#commands, () => this.#connection.now());
    const follower = await follow(this.#connection, projection, options, this.tenant, usage);
    this.#followers.add(follower);
    // Closing again waits for the first close, which may still be reporting usage when the client is closed.
    const removeWhenClosed = (): void => void follower.close().then(() => this.#followers.delete(follower));
    follower.status.subscribe({ complete: () => queueMicrotask(removeWhenClosed) });
    if (this.#closed) await follower.close();
    return follower;
  }

  status(): Promise<Status> {
    return gatherStatus(this.#connection);
  }

  close(): Promise<void> {
    this.#closed ??= this.#shutDown();
    return this.#closed;
  }

  async #shutDown(): Promise<void> {
    this.#tailReaders.close();
    await Promise.all(Array.from(this.#followers, (follower) => follower.close()));
    await this.#commands.close();
    await this.#connection.close();
  }
}

function identity(reply: Reply): Reply {
  return reply;
}
