import { hash } from "node:crypto";
import type { z } from "zod";
import { apiKey } from "../../actors/api-keys/api-key.js";
import { sessionTokenPrefix } from "../../actors/api-keys/session-token.js";
import { LatchlogError } from "../../engine/base/errors.js";
import { type CallOptions, callsTo, type Positioned } from "../../engine/client/calls.js";
import type { CommandClient } from "../../engine/client/command-client.js";
import type { ListedKey, ListKeysOptions } from "../../projections/api-keys/api-key-directory.js";
import type { InTenant } from "../../projections/shared/by-tenant.js";
import type { Page, PageOptions } from "../../projections/shared/page.js";
import { KeyLimiter, type LimiterOptions } from "../rate-limits/key-limiter.js";
import { newSecret } from "../shared/secret.js";
import type { KeyDirectoryCache } from "./key-directory-cache.js";

type InputOf<Name extends keyof typeof apiKey.commands> = z.input<(typeof apiKey.commands)[Name]["input"]>;

/** A command's input, less what is derived from the secret. */
type IssueInput<Input> = Omit<Input, "hash" | "prefix"> & {
  /** What the secret begins with, by which people and secret scanners know it. Default: `lk_`. */
  readonly secretPrefix?: string | undefined;
};

export type NewApiKey = IssueInput<InputOf<"create">>;
export type ApiKeyChanges = InputOf<"update">;
export type ApiKeyRotation = IssueInput<InputOf<"rotate">>;

/** The secret is shown this once. */
export type IssuedKey = Positioned<{ id: string; secret: string }>;

/** Of the secret's random characters, enough to tell keys apart and far too few to help a guess. */
const displayedChars = 7;

/**
 * API keys. A secret is made here, and only its hash leaves this process. The queries see all that was
 * committed before they were asked; the first loads the keys, which then stay in memory.
 */
export class ApiKeys {
  readonly #commands: CommandClient;
  readonly #directories: KeyDirectoryCache;

  constructor(commands: CommandClient, directories: KeyDirectoryCache) {
    this.#commands = commands;
    this.#directories = directories;
  }

  async create(key: NewApiKey, options?: CallOptions): Promise<IssuedKey> {
    const { secret, data } = generateKey(key);
    return callsTo(this.#commands, apiKey, undefined, { secret }).create(data, options);
  }

  /** A key with the scope `admin`. It is refused as `not_first` if the tenant has a live key. */
  async createFirst(key: Omit<NewApiKey, "scopes">, options?: CallOptions): Promise<IssuedKey> {
    const { secret, data } = generateKey(key);
    return callsTo(this.#commands, apiKey, undefined, { secret }).createFirst(data, options);
  }

  /** Makes a successor with the same settings. The old key expires when the overlap ends: by default, in a day. */
  async rotate(
    id: string,
    rotation: ApiKeyRotation = {},
    options?: CallOptions,
  ): Promise<IssuedKey & { overlapEndsAt: number }> {
    const { secret, data } = generateKey(rotation);
    return callsTo(this.#commands, apiKey, checkNotSecret(id), { secret }).rotate(data, options);
  }

  /** A field that is left out stays as it is, and null removes it. */
  async update(id: string, changes: ApiKeyChanges, options?: CallOptions): Promise<Positioned<object>> {
    return callsTo(this.#commands, apiKey, checkNotSecret(id)).update(changes, options);
  }

  async disable(id: string, options?: CallOptions): Promise<Positioned<object>> {
    return callsTo(this.#commands, apiKey, checkNotSecret(id)).disable({}, options);
  }

  async enable(id: string, options?: CallOptions): Promise<Positioned<object>> {
    return callsTo(this.#commands, apiKey, checkNotSecret(id)).enable({}, options);
  }

  /** It is final, and repeating it changes nothing. */
  async revoke(id: string, options?: CallOptions): Promise<Positioned<object>> {
    return callsTo(this.#commands, apiKey, checkNotSecret(id)).revoke({}, options);
  }

  /** Enforces each key's `rateLimitPerMinute`. Make one, and keep it: it holds what it has leased. */
  limiter(options: LimiterOptions = {}): KeyLimiter {
    return new KeyLimiter(this.#commands, options);
  }

  async get(id: string, where: InTenant = {}): Promise<ListedKey | undefined> {
    return (await this.#directories.current(where)).get(id, where);
  }

  /** Newest first. */
  async list(options: ListKeysOptions = {}): Promise<Page<ListedKey>> {
    return (await this.#directories.current(options)).list(options);
  }

  /** Unrevoked keys, longest idle first. One that was never used counts from its creation. */
  async unusedSince(time: number | string, options: InTenant & PageOptions = {}): Promise<Page<ListedKey>> {
    return (await this.#directories.current(options)).unusedSince(time, options);
  }

  /** Whether any key is neither revoked nor expired. */
  async hasLiveKey(where: InTenant = {}): Promise<boolean> {
    return (await this.#directories.current(where)).hasLiveKey(where);
  }
}

/** Whoever has found a leaked key has its secret to hand. Sent as an ID, that would be stored in a stream. */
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
  return { secret, data: { ...input, hash: hash("sha256", secret), prefix } };
}
