import { setImmediate as nextTurn } from "node:timers/promises";
import { ApiKeys } from "../../client/api-keys/api-keys.js";
import { KeyDirectoryCache } from "../../client/api-keys/key-directory-cache.js";
import type { Follow } from "../../client/shared/follow-options.js";
import { ignore, LatchlogError } from "../../engine/base/errors.js";
import { limits } from "../../engine/base/limits.js";
import type { CommandClient } from "../../engine/client/command-client.js";
import { type FollowerControls, follow } from "../../engine/follower/follow.js";
import type { Connection } from "../../engine/protocol/connection.js";
import type { ListedKey } from "../../projections/api-keys/api-key-directory.js";
import { effectiveStatus } from "../../projections/api-keys/effective-status.js";
import { serverLimits } from "../limits.js";
import type { KeysView, KeyView } from "./views.js";

const keysPerPage = 25;

export interface KeySearch {
  readonly tenant: string;
  readonly search: string;
  readonly includeRevoked: boolean;
  readonly after?: string | undefined;
}

/** One tenant's keys, which are loaded by the first search. */
interface KeyList {
  readonly directories: KeyDirectoryCache;
  readonly followers: Promise<FollowerControls>[];
  searches: number;
  idle?: NodeJS.Timeout;
}

/** The API keys of the few tenants that somebody is looking at. A host lets go of them when nobody does. */
export class KeyListCache {
  /** The least recently searched first. */
  private readonly shelves = new Map<string, KeyList>();

  constructor(
    private readonly connection: Connection,
    private readonly commands: CommandClient,
    private readonly idleMs: number = serverLimits.consoleKeysMs,
  ) {}

  /** For changes, which load no keys. */
  get apiKeys(): Pick<ApiKeys, "create" | "revoke"> {
    return new ApiKeys(this.commands, this.shelfFor("").directories);
  }

  /** Newest first. A search that has looked at its share of keys ends early, and `next` goes on from there. */
  async search({ tenant, search, includeRevoked, after: start }: KeySearch): Promise<KeysView> {
    const shelf = this.take(tenant);
    try {
      const directory = await shelf.directories.current({ tenant });
      const show = (key: ListedKey): KeyView => viewOf(key, this.connection.now());
      const named = directory.get(search);
      if (named) return { keys: [show(named)] };
      const part = search.toLowerCase();
      const keys: KeyView[] = [];
      let after = start;
      for (let seen = 0; seen < serverLimits.consoleSearchKeys; seen += limits.pageItems) {
        const page = directory.list({ includeRevoked, after, limit: limits.pageItems });
        for (const [at, key] of page.items.entries()) {
          if (!holds(key, part)) continue;
          if (keys.length < keysPerPage) keys.push(show(key));
          else
            return {
              keys,
              next: at === 0 ? after : directory.list({ includeRevoked, after, limit: at }).next,
            };
        }
        after = page.next;
        if (after === undefined) break;
        await nextTurn();
      }
      return { keys, next: after };
    } finally {
      if (--shelf.searches === 0) shelf.idle = setTimeout(() => this.drop(tenant), this.idleMs).unref();
    }
  }

  async close(): Promise<void> {
    await Promise.all([...this.shelves.keys()].map((tenant) => this.drop(tenant)));
  }

  private take(tenant: string): KeyList {
    const shelf = this.shelves.get(tenant) ?? this.shelfFor(tenant);
    this.shelves.delete(tenant);
    if (this.shelves.size >= serverLimits.consoleTenants) {
      const [unused] = [...this.shelves].find(([, { searches }]) => searches === 0) ?? [];
      if (unused === undefined)
        throw new LatchlogError("overloaded", "other tenants' keys are being searched");
      void this.drop(unused);
    }
    this.shelves.set(tenant, shelf);
    clearTimeout(shelf.idle);
    shelf.searches++;
    return shelf;
  }

  private shelfFor(tenant: string): KeyList {
    const followers: KeyList["followers"] = [];
    const followHere: Follow = (projection, options) => {
      const following = follow(this.connection, projection, options, tenant);
      followers.push(following);
      return following;
    };
    return { directories: new KeyDirectoryCache(followHere, tenant), followers, searches: 0 };
  }

  private async drop(tenant: string): Promise<void> {
    const { idle, followers = [] } = this.shelves.get(tenant) ?? {};
    this.shelves.delete(tenant);
    clearTimeout(idle);
    // One that failed to start has nothing to close.
    await Promise.all(followers.map((following) => following.then(({ close }) => close()).catch(ignore)));
  }
}

function holds({ id, name, prefix = "", owner = "", scopes, tags = [] }: ListedKey, part: string): boolean {
  return [id, name, prefix, owner, ...scopes, ...tags].some((text) => text.toLowerCase().includes(part));
}

function viewOf(key: ListedKey, now: number): KeyView {
  const { id, name, scopes, prefix, owner, createdAt, expiresAt, lastUsedAt } = key;
  const standing = effectiveStatus(key, now);
  return { id, name, standing, scopes, prefix, owner, createdAt, expiresAt, lastUsedAt };
}
