import type { Following } from "../../engine/follower/follow.js";
import { apiKeyDirectory } from "../../projections/api-keys/api-key-directory.js";
import type { InTenant } from "../../projections/shared/by-tenant.js";
import type { Follow } from "../shared/follow-options.js";

type Directory = Following<ReturnType<typeof apiKeyDirectory.reads>>;

/**
 * The followers that answer a client's API key queries: one for the client's own tenant, and one for all
 * tenants. Each starts on first use.
 */
export class KeyDirectoryCache {
  /** Keyed by whether the follower reads all tenants. */
  private readonly directories = new Map<boolean, Promise<Directory>>();

  constructor(
    private readonly follow: Follow,
    private readonly ownTenant: string,
  ) {}

  /** Returns a directory that has applied everything committed before the call. */
  async current({ tenant = this.ownTenant }: InTenant): Promise<Directory> {
    const allTenants = tenant !== this.ownTenant;
    const directory = await (this.directories.get(allTenants) ?? this.open(allTenants));
    // Rebuild a follower that has stopped, because the cause of its failure may since have been fixed.
    await (directory.isFresh() ? directory.catchUp() : directory.rebuild());
    return directory;
  }

  private open(allTenants: boolean): Promise<Directory> {
    // This follower catches up before each query, so it needs no lease. Without one, it never delays a
    // revocation that waits for all followers.
    const opening = this.follow(apiKeyDirectory, { allTenants, serveStale: true });
    this.directories.set(allTenants, opening);
    opening.catch(() => this.directories.delete(allTenants));
    return opening;
  }
}
