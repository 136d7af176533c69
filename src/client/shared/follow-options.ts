import type { Following, FollowSettings } from "../../engine/follower/follow.js";
import type { Projection, Reads } from "../../engine/model/projection.js";

export interface FollowOptions extends FollowSettings {
  /** Report when the API keys that the follower verifies were last used. Default: true. */
  readonly reportUsage?: boolean | undefined;
}

export type Follow = <R extends Reads>(
  projection: Projection<R>,
  options: FollowOptions,
) => Promise<Following<R>>;
