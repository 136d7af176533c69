import type { Following } from "../../engine/follower/follow.js";
import { apiKeyDirectory } from "../../projections/api-keys/api-key-directory.js";
import type { InTenant } from "../../projections/shared/by-tenant.js";
import type { Follow } from "../shared/follow-options.js";

type Directory = Following<ReturnType<typeof apiKeyDirectory.reads>>;

/** The followers behind a client's key queries: one for its own tenant, and one for all the others. */
export class KeyDirectoryCache {
  private readonly directories = new Map<boolean, Promise<Directory>>();

  constructor(
    private readonly follow: Follow,
    private readonly ownTenant: string,
  ) {}

  /** A directory that holds all that was committed before the call. */
  async current({ tenant = this.ownTenant }: InTenant): Promise<Directory> {
    const allTenants = tenant !== this.ownTenant;
    const directory = await (this.directories.get(allTenants) ?? this.open(allTenants));
    // One that has stopped may have met a fault that has since been mended.
    await (directory.isFresh() ? directory.catchUp() : directory.rebuild());
    return directory;
  }

  private open(allTenants: boolean): Promise<Directory> {
    // It catches up before each answer, so it needs no lease, and no revocation waits for it.
    const opening = this.follow(apiKeyDirectory, { allTenants, serveStale: true });
    this.directories.set(allTenants, opening);
    opening.catch(() => this.directories.delete(allTenants));
    return opening;
  }
}
