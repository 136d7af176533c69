import { PermissionViolationError } from "@nats-io/transport-node";
import { builtInActors } from "../actors/index.js";
import { type Calls, callsTo, type KeylessCalls } from "../engine/client/calls.js";
import { CommandClient, type SendOptions } from "../engine/client/command-client.js";
import { type ConnectOptions, resolveSettings, type Settings } from "../engine/client/options.js";
import { gatherStatus, type Status } from "../engine/client/status.js";
import { type FollowerControls, type Following, follow } from "../engine/follower/follow.js";
import type { Projection, Reads } from "../engine/model/projection.js";
import type { Actor } from "../engine/model/types.js";
import { apiCodeOf, JetStream } from "../engine/nats/jetstream.js";
import { SubjectNames } from "../engine/nats/subject-names.js";
import { Connection } from "../engine/protocol/connection.js";
import type { Reply, Request } from "../engine/protocol/messages.js";
import { assertSupportedServer } from "../engine/provision/provision.js";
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

/**
 * A connection to Latchlog. Create one with `connect`, share it across your process, and close it at the end.
 */
export interface Latch {
  /** The default tenant, for calls that do not name one. */
  readonly tenant: string;
  /** Creates, changes, revokes and lists API keys. */
  readonly apiKeys: ApiKeys;
  /** Mints and revokes short-lived tokens that stand in for API keys. */
  readonly sessionTokens: SessionTokens;
  /** Freezes and unfreezes the owners of API keys. */
  readonly subjects: Subjects;
  /** Creates, verifies and ends users' sessions. */
  readonly sessions: Sessions;
  /** Stores the state of an OAuth authorisation server. */
  readonly oauth: OAuth;
  /** Publishes and watches revocations. */
  readonly revocations: Revocations;
  /** Publishes and watches permission changes. */
  readonly permissions: PermissionChanges;
  /** Manages the services that receive webhooks. */
  readonly webhooks: Webhooks;

  /** Opens one tenant's peers. Reads are synchronous, from a follower of `peerIndex`. */
  peers(options?: StoreOptions): Promise<Peers>;

  /**
   * Opens one tenant's encrypted credentials, with the same interface as `memoryCredentials()`. Reads are
   * synchronous, from a follower of `credentialIndex`.
   */
  credentials(options?: StoreOptions): Promise<Credentials>;

  /** Returns one tenant's record store. It holds no resources, so you need not close it. */
  records(options?: RecordsOptions): Records;

  /** Returns an actor's commands as typed functions, as in `latch.actor(apiKey, id).disable()`. */
  actor<A extends Actor>(actor: A): KeylessCalls<A>;
  actor<A extends Actor & { per: "key" }>(actor: A, key: string): Calls<A>;

  /**
   * Sends a command and resolves to its reply, even if that is a refusal. It rejects only if the outcome is
   * unknown.
   */
  send(request: Request, options?: SendOptions): Promise<Reply>;

  /**
   * Queues a command, and resolves once JetStream has stored it. The command has no deadline, so it waits for
   * a host if none is running.
   */
  enqueue(request: Request, options?: Pick<SendOptions, "timeoutMs">): Promise<{ id: string }>;

  /**
   * Starts a follower, which keeps a projection in this process's memory. It resolves once the follower has
   * caught up with the log.
   */
  follow<R extends Reads>(projection: Projection<R>, options?: FollowOptions): Promise<Following<R>>;

  /** Reports the state of the deployment's hosts and partitions. */
  status(): Promise<Status>;

  /** Closes the followers, waits for the commands in flight, and disconnects. */
  close(): Promise<void>;
}

/**
 * Connects to Latchlog. Settings come from `options`, then from the `LATCHLOG_*` environment variables, then
 * from `./.latchlog/env`.
 */
export async function connect(options: ConnectOptions = {}): Promise<Latch> {
  const settings = resolveSettings(options);
  const js = await connectJetStream(settings);
  const latch = await clientOn(js, settings, options.actors);
  warnOfRefusals(js);
  return latch;
}

/** Emits a process warning for the first refusal of each kind, unless a call returns that refusal to its caller. */
function warnOfRefusals({ refusals, names }: JetStream): void {
  const warned = new Set<number | string>();
  refusals.listeners.add((refusal) => {
    const { message } = refusal;
    // A missing permission fails the call that needs it. Only a follower's acknowledgements belong to no call.
    const isReturned =
      refusal instanceof PermissionViolationError
        ? !refusal.subject.startsWith(names.subject("ack", ""))
        : message.includes(names.subject("cmd", "")) || /maximum subscriptions/i.test(message);
    const kind = apiCodeOf(refusal) ?? message;
    if (isReturned || warned.has(kind)) return;
    warned.add(kind);
    process.emitWarning(`NATS refused a request: ${message}`, "LatchlogWarning");
  });
}

/** Creates a client on an open NATS connection, which the client then owns. */
export async function clientOn(
  js: JetStream,
  settings: Settings,
  actors: readonly Actor[] = [],
): Promise<Latch> {
  return new Client(await connectionOn(js, settings.caller), settings, [...builtInActors, ...actors]);
}

/** Opens the low-level connection that a client, or a reader of the log, is built on. */
export async function openConnection(settings: Settings): Promise<Connection> {
  return connectionOn(await connectJetStream(settings), settings.caller);
}

function connectJetStream({ nats, namespace, caller }: Settings): Promise<JetStream> {
  return JetStream.connect(nats, new SubjectNames(namespace), caller);
}

async function connectionOn(js: JetStream, caller: string): Promise<Connection> {
  try {
    assertSupportedServer(js);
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
  // These are `#private` fields, so that logging a client cannot print its password.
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
    for (const actor of actors) this.#commands.registerActor(actor);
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
        : new UsageReporter(this.#commands, this.#connection.js.runtime, () => this.#connection.now());
    const follower = await follow(this.#connection, projection, options, this.tenant, usage);
    this.#followers.add(follower);
    // Keep a closing follower in the set until it has finished, so that the client's `close` waits for its
    // last usage report. A second `close()` resolves when the first one does.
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
