// What the stores of peers, credentials and records have in common. A store is bound to one tenant.
import type { CallOptions } from "../../engine/client/calls.js";
import type { FollowerControls } from "../../engine/follower/follow.js";
import type { FollowOptions } from "./follow-options.js";

/** The options of the follower that serves a store's reads. */
export type StoreOptions = Omit<FollowOptions, "allTenants" | "reportUsage">;

/** The options of one write. The store supplies the tenant. */
export type WriteOptions = Omit<CallOptions, "tenant">;

/** Resolves to a write's result once the follower has applied it, so that callers read their own writes. */
export async function whenVisible<Result extends { position: string }>(
  follower: FollowerControls,
  write: Promise<Result>,
): Promise<Result> {
  const result = await write;
  await follower.waitFor(result.position);
  return result;
}
