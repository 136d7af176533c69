import { hash } from "node:crypto";
import type { z } from "zod";
import { apiKey } from "../../actors/api-keys/api-key.js";
import { sessionTokenPrefix } from "../../actors/api-keys/session-token.js";
import { LatchlogError } from "../../engine/base/errors.js";
import { withFields } from "../../engine/base/with-fields.js";
import { type CallOptions, callsTo, type Positioned } from "../../engine/client/calls.js";
import type { CommandClient } from "../../engine/client/command-client.js";
import type { ListedKey, ListKeysOptions } from "../../projections/api-keys/api-key-directory.js";
import type { InTenant } from "../../projections/shared/by-tenant.js";
import type { Page, PageOptions } from "../../projections/shared/page.js";
import { KeyLimiter, type LimiterOptions } from "../rate-limits/key-limiter.js";
import { newSecret } from "../shared/secret.js";
import type { KeyDirectoryCache } from "./key-directory-cache.js";

type InputOf<Name extends keyof typeof apiKey.commands> = z.input<(typeof apiKey.commands)[Name]["input"]>;

/** A command's input, without the fields that the client derives from the secret. */
type IssueInput<Input> = Omit<Input, "hash" | "prefix"> & {
  /** The start of the secret, which lets people and secret scanners recognise it. Default: `lk_`. */
  readonly secretPrefix?: string | undefined;
};

/** The settings of a new API key. */
export type NewApiKey = IssueInput<InputOf<"create">>;
/** Changes to an API key's settings. An omitted field is unchanged, and null removes a field. */
export type ApiKeyChanges = InputOf<"update">;
/** The options of a key rotation. */
export type ApiKeyRotation = IssueInput<InputOf<"rotate">>;

/** A new key's ID and secret. The secret cannot be retrieved again. */
export type IssuedKey = Positioned<{ id: string; secret: string }>;

/**
 * How many of a secret's random characters are displayed: enough to tell keys apart, but too few to help a
 * guess.
 */
const displayedChars = 7;

/**
 * Manages API keys. Secrets are generated in this process, and only their hashes are sent to Latchlog.
 *
 * The queries see everything that was committed before the call. The first query loads the keys, which then
 * stay in memory.
 */
export class ApiKeys {
  readonly #commands: CommandClient;
  readonly #directories: KeyDirectoryCache;

  constructor(commands: CommandClient, directories: KeyDirectoryCache) {
    this.#commands = commands;
    this.#directories = directories;
  }

  /** Creates a key, and returns its secret. The secret cannot be retrieved again. */
  async create(key: NewApiKey, options?: CallOptions): Promise<IssuedKey> {
    const { secret, data } = generateKey(key);
    return callsTo(this.#commands, apiKey, undefined, { secret }).create(data, options);
  }

  /**
   * Creates a key with the `admin` scope. It is refused as `not_first` if the tenant already has a live key.
   */
  async createFirst(key: Omit<NewApiKey, "scopes">, options?: CallOptions): Promise<IssuedKey> {
    const { secret, data } = generateKey(key);
    return callsTo(this.#commands, apiKey, undefined, { secret }).createFirst(data, options);
  }

  /**
   * Creates a new key with the same settings. The old key expires when the overlap ends, by default after a
   * day.
   */
  async rotate(
    id: string,
    rotation: ApiKeyRotation = {},
    options?: CallOptions,
  ): Promise<IssuedKey & { overlapEndsAt: number }> {
    const { secret, data } = generateKey(rotation);
    return callsTo(this.#commands, apiKey, checkNotSecret(id), { secret }).rotate(data, options);
  }

  /** Changes a key's settings. An omitted field is unchanged, and null removes a field. */
  async update(id: string, changes: ApiKeyChanges, options?: CallOptions): Promise<Positioned<object>> {
    return callsTo(this.#commands, apiKey, checkNotSecret(id)).update(changes, options);
  }

  /** Makes a key fail verification until you enable it again. */
  async disable(id: string, options?: CallOptions): Promise<Positioned<object>> {
    return callsTo(this.#commands, apiKey, checkNotSecret(id)).disable({}, options);
  }

  /** Enables a disabled key. A revoked key cannot be enabled. */
  async enable(id: string, options?: CallOptions): Promise<Positioned<object>> {
    return callsTo(this.#commands, apiKey, checkNotSecret(id)).enable({}, options);
  }

  /** Revokes a key permanently. Revoking it again has no effect. */
  async revoke(id: string, options?: CallOptions): Promise<Positioned<object>> {
    return callsTo(this.#commands, apiKey, checkNotSecret(id)).revoke({}, options);
  }

  /**
   * Creates a limiter that enforces each key's `rateLimitPerMinute`. Create one and reuse it, because it
   * holds the quota that it has leased.
   */
  limiter(options: LimiterOptions = {}): KeyLimiter {
    return new KeyLimiter(this.#commands, options);
  }

  /** Returns the key with this ID, or undefined if there is none. */
  async get(id: string, where: InTenant = {}): Promise<ListedKey | undefined> {
    return (await this.#directories.current(where)).get(id, where);
  }

  /** Lists keys, newest first. */
  async list(options: ListKeysOptions = {}): Promise<Page<ListedKey>> {
    return (await this.#directories.current(options)).list(options);
  }

  /**
   * Lists the unrevoked keys not used since `time`, longest idle first. A key that was never used counts as
   * idle since its creation.
   */
  async unusedSince(time: number | string, options: InTenant & PageOptions = {}): Promise<Page<ListedKey>> {
    return (await this.#directories.current(options)).unusedSince(time, options);
  }

  /** Whether the tenant has a key that is neither revoked nor expired. */
  async hasLiveKey(where: InTenant = {}): Promise<boolean> {
    return (await this.#directories.current(where)).hasLiveKey(where);
  }
}

/**
 * Throws if `id` looks like a secret. Someone revoking a leaked key may pass its secret by mistake, and the
 * command would then store that secret in a stream.
 */
function checkNotSecret(id: string): string {
  if (!/^lk_[\w-]{43}$/.test(id)) return id;
  throw new LatchlogError("invalid_key", "that is a key's secret, not its ID; verify it to find the ID");
}

function generateKey<Input extends IssueInput<object>>({
  secretPrefix = "lk_",
  ...input
}: Input): { secret: string; data: Omit<Input, "secretPrefix"> & { hash: string; prefix: string } } {
  if (!/^[\w-]{1,16}$/.test(secretPrefix) || secretPrefix.startsWith(sessionTokenPrefix)) {
    const expected = "expected up to 16 letters, digits, hyphens and underscores";
    throw new LatchlogError("invalid_input", `secretPrefix: ${expected}, and not "${sessionTokenPrefix}"`);
  }
  const secret = newSecret(secretPrefix);
  const prefix = secret.slice(0, secretPrefix.length + displayedChars);
  return { secret, data: withFields(input, { hash: hash("sha256", secret), prefix }) };
}
