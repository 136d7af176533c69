import { hash } from "node:crypto";
import { BrokenRuleError, LatchlogError } from "../../base/errors.js";
import { assertSerialisable, canonicalJson, jsonString } from "../../base/json.js";
import { compiled, parseOrThrow } from "../../base/schemas.js";
import { derivedKey } from "../../model/command.js";
import { commandOf } from "../../model/registry.js";
import { assertCommandSize, checkEnvelope, directOnlyError, idOf } from "../../protocol/envelope.js";
import { type Failure, failure, type Lane } from "../../protocol/messages.js";
import type { RoutedCommand } from "../../state/context.js";
import { countRejection, type HostContext } from "../context.js";

/** Where a request came from. */
export interface RequestSource {
  readonly caller: string;
  readonly lane: Lane;
  /** Whether the request may be over the size limit. Measuring it costs a serialisation. */
  readonly mayBeTooLarge: boolean;
  /** Makes an ID for a request that has none. `index` is the request's place in its message. */
  newId(index: number): string;
}

export type Admission =
  | { readonly kind: "admitted"; readonly command: RoutedCommand }
  | { readonly kind: "rejected"; readonly failure: Failure };

/** Validates one request and finds its partition. A request that fails here is counted, but is not logged. */
export function admit(context: HostContext, request: unknown, source: RequestSource, index = 0): Admission {
  try {
    return { kind: "admitted", command: toRoutedCommand(context, request, source, index) };
  } catch (error) {
    return { kind: "rejected", failure: reject(context, idOf(request), error) };
  }
}

function toRoutedCommand(
  { registry, router, keys, vaults }: HostContext,
  request: unknown,
  source: RequestSource,
  index: number,
): RoutedCommand {
  const { caller, lane } = source;
  const envelope = checkEnvelope(request);
  if (source.mayBeTooLarge) assertCommandSize(Buffer.byteLength(JSON.stringify(request)));
  const { id = source.newId(index), tenant, key, data, deadline, remember, correlationId } = envelope;
  const actor = registry.actor(envelope.actor);
  const command = commandOf(actor, envelope.command);
  if (command.directOnly && lane === "queued") throw directOnlyError(actor.name, envelope.command);
  // A number such as 1e999 parses as Infinity, and would turn into null if the command were forwarded.
  assertSerialisable(data, "data");
  const input = parseOrThrow(compiled(command.input), data, "data", "invalid_input");
  if (command.keyedBy && key !== undefined) {
    throw new LatchlogError("invalid_key", `key: ${actor.name}.${envelope.command} makes its own`);
  }
  const target = (command.keyedBy && derivedKey(command, input, vaults.of(tenant))) ?? key;
  const address = router.route(actor, command, { id, caller, tenant, key: target }, () => input);
  // The digest tells a retry from a different request under the same ID. It leaves out the deadline,
  // because a caller that retries a command may give it more time.
  const keyJson = key === undefined ? "null" : jsonString(key);
  const content = `[${jsonString(tenant)},"${actor.name}",${keyJson},${jsonString(envelope.command)}]${canonicalJson(data)}`;
  const digest = hash("sha256", keys.digest + content, "base64url").slice(0, 22);
  return {
    id,
    caller,
    actor,
    commandName: envelope.command,
    command,
    address,
    input,
    digest,
    request,
    deadline,
    remember,
    correlationId,
  };
}

/**
 * Turns an error into the reply for a command that gets no log entry. The caller sees the code and message of a
 * `LatchlogError`. Any other error is a bug in an actor's code, and only the host's log describes it.
 */
export function reject(context: HostContext, id: string | null, error: unknown): Failure {
  if (!(error instanceof LatchlogError)) return rejectInternal(context, id, error, undefined);
  countRejection(context, error.code);
  return failure(id, error.code, error.message);
}

/** Logs an error that an actor's code threw. The reply reveals nothing about it, except a rule that the actor broke. */
export function rejectInternal(
  context: HostContext,
  id: string | null,
  error: unknown,
  routed: RoutedCommand | undefined,
): Failure {
  countRejection(context, "internal");
  // The error's message may quote the command's input, so it is withheld if the command handles a secret.
  const mayQuoteSecret = routed === undefined || routed.command.directOnly || routed.command.secretResult;
  const stack =
    (error instanceof Error && error.stack?.split("\n").filter((line) => /^\s+at /.test(line))) || [];
  const cause = error instanceof LatchlogError || !mayQuoteSecret ? describe(error) : "(withheld)";
  context.logger.error(
    { id, actor: routed?.actor.name, command: routed?.commandName, cause, stack },
    "an actor threw",
  );
  const why = error instanceof BrokenRuleError ? error.message : "the host's log has the cause";
  return failure(id, "internal", `the actor's code failed, and nothing changed; ${why}`);
}

function describe(thrown: unknown): string {
  return thrown instanceof Error ? thrown.message : `a thrown ${typeof thrown}`;
}
