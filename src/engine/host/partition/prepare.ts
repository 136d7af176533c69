import { LatchlogError } from "../../base/errors.js";
import { limits } from "../../base/limits.js";
import { isThenable } from "../../model/user-code/synchronous.js";
import {
  deploymentOf,
  type ExecutionContext,
  type RoutedCommand,
  ShardContext,
} from "../../state/context.js";
import type { HostContext } from "../context.js";
import { reject, rejectInternal } from "../ingress/admit.js";
import type { Preparation } from "../ingress/pending-command.js";
import { sendInternal } from "../ingress/send-internal.js";

/**
 * Runs a command's prepare step. This function never throws or rejects. If the step throws a `LatchlogError`, that
 * is the caller's reply. A failed step leaves no log entry, so a retry runs the step again.
 */
export function prepare(
  context: HostContext,
  execution: ExecutionContext,
  routed: RoutedCommand,
  now: number,
): Preparation | Promise<Preparation> {
  const dataKeys: string[] = [];
  const failed = (error: unknown): Preparation => ({
    kind: "failed",
    dataKeys,
    failure:
      error instanceof LatchlogError
        ? reject(context, routed.id, error)
        : rejectInternal(context, routed.id, error, routed),
  });
  const { tenant, key } = routed.address;
  const abort = new AbortController();
  try {
    const shard = new ShardContext(execution, routed, now, undefined);
    const value = routed.command.prepare?.(routed.input, {
      ...context.vaults.of(tenant, dataKeys),
      topology: context.partitionRpc.topology(tenant),
      deployment: deploymentOf(execution),
      stateOf: shard.stateOf,
      now,
      tenant,
      key,
      caller: routed.caller,
      state: shard.ownState(),
      find: shard.find,
      some: shard.some,
      send: (command) =>
        sendInternal(context, `_actor-${routed.actor.name}`, {
          ...command,
          tenant: command.tenant ?? tenant,
          correlationId: routed.correlationId ?? routed.id,
        }),
      signal: abort.signal,
    });
    if (!isThenable(value)) return { kind: "prepared", value, dataKeys };
    return new Promise<unknown>((resolve, fail) => {
      const timer = context.runtime.setTimeout(
        () => {
          fail(new LatchlogError("prepare_timeout", `the prepare step took over ${limits.prepareMs} ms`));
          abort.abort();
        },
        limits.prepareMs,
        { background: true },
      );
      Promise.resolve(value)
        .then(resolve, fail)
        .finally(() => timer.cancel());
    }).then((resolved): Preparation => ({ kind: "prepared", value: resolved, dataKeys }), failed);
  } catch (error) {
    return failed(error);
  }
}
