import { filter } from "rxjs";
import type { Family } from "../../actors/records/family.js";
import { LatchlogError } from "../../engine/base/errors.js";
import { isRecord } from "../../engine/base/json.js";
import { localRefusal } from "../../engine/client/errors.js";
import type { FollowerControls } from "../../engine/follower/follow.js";
import { recordIndexOf } from "../../projections/records/record-index.js";
import type { Follow } from "../shared/follow-options.js";
import type { StoreOptions } from "../shared/store.js";
import { type Codec, familyName } from "./codec.js";
import type { RecordReads } from "./reads.js";

/**
 * Selected families of one tenant's records, held in this process's memory. Every read throws `stale` if the
 * follower is stale.
 */
export interface FollowedRecords extends RecordReads<"follower">, FollowerControls {}

export async function followRecords(
  follow: Follow,
  codec: Codec,
  families: readonly Family[],
  options: StoreOptions,
): Promise<FollowedRecords> {
  if (!Array.isArray(families) || families.length === 0) {
    throw new LatchlogError("invalid_option", "families: expected a list of those to follow");
  }
  const names = new Set(families.map(familyName));
  const projection = recordIndexOf((name) => names.has(name));
  const { get, scan, changes, ...controls } = await follow(projection, options);

  /**
   * Throws for a family that is not followed. An empty answer would wrongly suggest that it has no records.
   */
  function checkFollowed<Request extends { readonly family: string }>(request: Request): Request {
    if (names.has(request.family)) return request;
    const problem = `this follower holds ${[...names].join(", ")}, and not ${request.family}`;
    throw new LatchlogError("not_followed", problem);
  }

  const reads: RecordReads<"follower"> = {
    get(family, key) {
      const found = reads.find(family, key);
      if (found !== undefined) return found;
      throw localRefusal({ code: "not_found", message: `no such record in ${family.name}` });
    },
    find(family, recordKey) {
      const { key } = checkFollowed(codec.address(family, recordKey));
      const stored = get(family.name, key);
      return stored && codec.record(family, key, stored);
    },
    exists: (family, key) => get(family.name, checkFollowed(codec.address(family, key)).key) !== undefined,
    scan: (family, range = {}) => codec.page(family, scan(checkFollowed(codec.scan(family, range)))),
    *all(family, range = {}) {
      const first = checkFollowed(codec.scan(family, range));
      for (let page = scan(first); ; page = scan({ ...first, after: page.next })) {
        yield* codec.page(family, page).items;
        if (page.next === undefined) return;
      }
    },
  };
  const followedChanges = changes.pipe(
    filter(({ data }) => isRecord(data) && names.has(String(data.family))),
  );
  return { ...reads, ...controls, changes: followedChanges };
}
