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

/** One tenant's API keys. The first search loads them. */
interface KeyList {
  readonly directories: KeyDirectoryCache;
  readonly followers: Promise<FollowerControls>[];
  activeSearches: number;
  idleTimer?: NodeJS.Timeout;
}

/**
 * Searches API keys for the console. It keeps the keys of a few recently searched tenants in memory, and evicts
 * a tenant that has been idle for `idleMs`.
 */
export class KeyListCache {
  /** The lists by tenant, with the least recently searched first. */
  private readonly lists = new Map<string, KeyList>();

  constructor(
    private readonly connection: Connection,
    private readonly commands: CommandClient,
    private readonly idleMs: number = serverLimits.consoleKeysMs,
  ) {}

  /** A client for creating and revoking keys. Neither call loads a key list. */
  get apiKeys(): Pick<ApiKeys, "create" | "revoke"> {
    return new ApiKeys(this.commands, this.createList("").directories);
  }

  /**
   * Returns matching keys, newest first. A search stops after examining `consoleSearchKeys` keys, even if the
   * page is not full. The caller continues from `next`.
   */
  async search({ tenant, search, includeRevoked, after: start }: KeySearch): Promise<KeysView> {
    const list = this.acquire(tenant);
    try {
      const directory = await list.directories.current({ tenant });
      const show = (key: ListedKey): KeyView => viewOf(key, this.connection.now());
      const exactMatch = directory.get(search);
      if (exactMatch) return { keys: [show(exactMatch)] };
      const term = search.toLowerCase();
      const keys: KeyView[] = [];
      let after = start;
      for (let seen = 0; seen < serverLimits.consoleSearchKeys; seen += limits.pageItems) {
        const page = directory.list({ includeRevoked, after, limit: limits.pageItems });
        for (const [at, key] of page.items.entries()) {
          if (!matches(key, term)) continue;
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
      if (--list.activeSearches === 0)
        list.idleTimer = setTimeout(() => this.evict(tenant), this.idleMs).unref();
    }
  }

  async close(): Promise<void> {
    await Promise.all([...this.lists.keys()].map((tenant) => this.evict(tenant)));
  }

  private acquire(tenant: string): KeyList {
    const list = this.lists.get(tenant) ?? this.createList(tenant);
    this.lists.delete(tenant);
    if (this.lists.size >= serverLimits.consoleTenants) {
      const [unused] = [...this.lists].find(([, { activeSearches }]) => activeSearches === 0) ?? [];
      if (unused === undefined)
        throw new LatchlogError("overloaded", "other tenants' keys are being searched");
      void this.evict(unused);
    }
    this.lists.set(tenant, list);
    clearTimeout(list.idleTimer);
    list.activeSearches++;
    return list;
  }

  private createList(tenant: string): KeyList {
    const followers: KeyList["followers"] = [];
    const followAndTrack: Follow = (projection, options) => {
      const following = follow(this.connection, projection, options, tenant);
      followers.push(following);
      return following;
    };
    return { directories: new KeyDirectoryCache(followAndTrack, tenant), followers, activeSearches: 0 };
  }

  private async evict(tenant: string): Promise<void> {
    const { idleTimer, followers = [] } = this.lists.get(tenant) ?? {};
    this.lists.delete(tenant);
    clearTimeout(idleTimer);
    // A follower that failed to start needs no closing, so its error is ignored.
    await Promise.all(followers.map((following) => following.then(({ close }) => close()).catch(ignore)));
  }
}

function matches({ id, name, prefix = "", owner = "", scopes, tags = [] }: ListedKey, term: string): boolean {
  return [id, name, prefix, owner, ...scopes, ...tags].some((text) => text.toLowerCase().includes(term));
}

function viewOf(key: ListedKey, now: number): KeyView {
  const { id, name, scopes, prefix, owner, createdAt, expiresAt, lastUsedAt } = key;
  const standing = effectiveStatus(key, now);
  return { id, name, standing, scopes, prefix, owner, createdAt, expiresAt, lastUsedAt };
}
