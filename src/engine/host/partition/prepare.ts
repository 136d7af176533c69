import { LatchlogError } from "../../base/errors.js";
import { limits } from "../../base/limits.js";
import { isThenable } from "../../model/rules.js";
import { deploymentOf, type Order, ShardContext, type World } from "../../state/context.js";
import { fault, turnAway } from "../ingress/admit.js";
import type { Preparation } from "../ingress/pending-command.js";
import { sendAs } from "../ingress/send-internal.js";
import type { Surroundings } from "../context.js";

/**
 * Runs a command's prepare step. It never throws or rejects. A `LatchlogError` from the step is the
 * caller's answer, and like any failure here leaves no entry, so that a retry is judged afresh.
 */
export function prepare(
  host: Surroundings,
  world: World,
  order: Order,
  now: number,
): Preparation | Promise<Preparation> {
  const made: string[] = [];
  const failed = (error: unknown): Preparation => ({
    made,
    failure:
      error instanceof LatchlogError ? turnAway(host, order.id, error) : fault(host, order.id, error, order),
  });
  const { tenant, key } = order.address;
  const abort = new AbortController();
  try {
    const shard = new ShardContext(world, order, now, undefined);
    const value = order.command.prepare?.(order.input, {
      ...host.vaults.of(tenant, made),
      topology: host.peers.topology(tenant),
      deployment: deploymentOf(world),
      stateOf: shard.stateOf,
      now,
      tenant,
      key,
      caller: order.caller,
      state: shard.ownState(),
      find: shard.find,
      some: shard.some,
      send: (command) =>
        sendAs(host, `_actor-${order.actor.name}`, {
          ...command,
          tenant: command.tenant ?? tenant,
          correlationId: order.correlationId ?? order.id,
        }),
      signal: abort.signal,
    });
    if (!isThenable(value)) return { value, made };
    return new Promise<unknown>((resolve, reject) => {
      const timer = setTimeout(() => {
        reject(new LatchlogError("prepare_timeout", `the prepare step took over ${limits.prepareMs} ms`));
        abort.abort();
      }, limits.prepareMs).unref();
      Promise.resolve(value)
        .then(resolve, reject)
        .finally(() => clearTimeout(timer));
    }).then((resolved) => ({ value: resolved, made }), failed);
  } catch (error) {
    return failed(error);
  }
}
