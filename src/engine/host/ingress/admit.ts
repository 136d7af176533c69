import { hash } from "node:crypto";
import { BrokenRuleError, LatchlogError } from "../../base/errors.js";
import { assertSerialisable, canonicalJson } from "../../base/json.js";
import { callerName, parseOrThrow } from "../../base/schemas.js";
import { derivedKey } from "../../model/command.js";
import { commandOf } from "../../model/registry.js";
import { assertCommandSize, checkEnvelope, directOnly, idOf } from "../../protocol/envelope.js";
import { type Failure, failure, type Lane } from "../../protocol/messages.js";
import type { RoutedCommand } from "../../state/context.js";
import { countRejection, type HostContext } from "../context.js";

export interface MessageSource {
  readonly caller: string;
  readonly lane: Lane;
  /** Whether the message is large enough for one of its commands to be over the limit. */
  readonly measure: boolean;
  /** The ID of a command that brought none. */
  idAt(index: number): string;
}

/** Checks and routes one command. What fails here is answered and counted, and leaves no entry. */
export function admit(
  context: HostContext,
  raw: unknown,
  index: number,
  source: MessageSource,
): RoutedCommand | Failure {
  try {
    return toRoutedCommand(context, raw, index, source);
  } catch (error) {
    return reject(context, idOf(raw), error);
  }
}

export function assertCaller(caller: string): void {
  parseOrThrow(callerName, caller, "caller", "invalid_request");
}

function toRoutedCommand(
  { registry, router, keys, vaults }: HostContext,
  raw: unknown,
  index: number,
  source: MessageSource,
): RoutedCommand {
  const { caller, lane } = source;
  const envelope = checkEnvelope(raw);
  if (source.measure) assertCommandSize(Buffer.byteLength(JSON.stringify(raw)));
  const { id = source.idAt(index), tenant, key, data, deadline, remember, correlationId } = envelope;
  const actor = registry.actor(envelope.actor);
  const command = commandOf(actor, envelope.command);
  if (command.directOnly && lane === "queued") throw directOnly(actor.name, envelope.command);
  // A number such as 1e999 parses as Infinity, and would be null once the command was passed on.
  assertSerialisable(data, "data");
  const input = parseOrThrow(command.input, data, "data", "invalid_input");
  if (command.keyedBy && key !== undefined) {
    throw new LatchlogError("invalid_key", `key: ${actor.name}.${envelope.command} makes its own`);
  }
  const target = (command.keyedBy && derivedKey(command, input, vaults.of(tenant))) ?? key;
  const address = router.route(actor, command, { id, caller, tenant, key: target }, () => input);
  // The deadline is left out: a caller that sends a command again may give it more time.
  const request = `${JSON.stringify([tenant, actor.name, key, envelope.command])}${canonicalJson(data)}`;
  const digest = hash("sha256", keys.digest + request, "base64url").slice(0, 22);
  return {
    id,
    caller,
    actor,
    commandName: envelope.command,
    command,
    address,
    input,
    digest,
    request: raw,
    deadline,
    remember,
    correlationId,
  };
}

export function isFailure(admitted: RoutedCommand | Failure): admitted is Failure {
  return "error" in admitted;
}

/** A coded error is the caller's to see. Anything else is a fault in an actor's code, and the operator's. */
export function reject(context: HostContext, id: string | null, error: unknown): Failure {
  if (!(error instanceof LatchlogError)) return rejectInternal(context, id, error, undefined);
  countRejection(context, error.code);
  return failure(id, error.code, error.message);
}

/** Logs a failure of an actor's own code, and tells the caller nothing of it but which rule was broken, if any. */
export function rejectInternal(
  context: HostContext,
  id: string | null,
  error: unknown,
  routed: RoutedCommand | undefined,
): Failure {
  countRejection(context, "internal");
  // What an actor's code throws may quote its input, so the message is kept only where that holds no secret.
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
