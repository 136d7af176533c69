import { fork } from "node:child_process";
import { once } from "node:events";
import { join } from "node:path";
import type { FollowerStatus, FollowOptions } from "../../src/index.js";
import { untilFrozen } from "./frozen.js";
import { cleanUp } from "./nats/servers.js";

/** A follower's status at this moment. */
export function statusOf(follower): FollowerStatus {
  let current: FollowerStatus;
  follower.status
    .subscribe((status) => {
      current = status;
    })
    .unsubscribe();
  return current;
}

/** Collects each status that a follower emits from now on. */
export function statusesOf(follower): FollowerStatus[] {
  const seen: FollowerStatus[] = [];
  follower.status.subscribe((status) => seen.push(status));
  return seen;
}

export const outcomeOf = (verdict) => (verdict.valid ? "valid" : verdict.reason);

/** Followers of a built-in projection in a process of their own, which is killed with the test. */
export async function followersInChild(
  connection: { servers: string; namespace: string },
  {
    count = 1,
    projection = "apiKeyIndex",
    ...options
  }: FollowOptions & { count?: number; projection?: string } = {},
) {
  const script = join(import.meta.dirname, "follower-process.mjs");
  const child = fork(script, [JSON.stringify({ connection, count, projection, options })], { execArgv: [] });
  const exited = once(child, "exit");
  async function kill() {
    child.kill("SIGKILL");
    await exited;
  }
  cleanUp(kill);
  const nextReply = () =>
    Promise.race([
      once(child, "message").then(([answers]) => answers),
      exited.then(() => Promise.reject(new Error("the followers' process has ended"))),
    ]);
  await nextReply();

  /** Calls one method on every follower, and returns their results. Make only one call at a time. */
  function ask(read: string, ...given: unknown[]) {
    child.send({ read, given });
    return nextReply();
  }

  return {
    ask,
    verify: async (secret: string) => (await ask("verify", secret)).map(outcomeOf),
    pause: () => child.kill("SIGSTOP") && untilFrozen(child.pid),
    resume: () => child.kill("SIGCONT"),
    kill,
  };
}
