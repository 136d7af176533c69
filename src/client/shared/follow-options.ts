import type { Following, FollowSettings } from "../../engine/follower/follow.js";
import type { Projection, Reads } from "../../engine/model/projection.js";

/** The options of `latch.follow`. */
export interface FollowOptions extends FollowSettings {
  /** Whether the follower reports the last use of each API key that it verifies. Default: true. */
  readonly reportUsage?: boolean | undefined;
}

export type Follow = <R extends Reads>(
  projection: Projection<R>,
  options: FollowOptions,
) => Promise<Following<R>>;
