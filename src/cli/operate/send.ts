import { type Command, InvalidArgumentError, Option } from "commander";
import type { SendOptions } from "../../engine/client/command-client.js";
import { RefusedError, UnsettledError } from "../../engine/client/errors.js";
import type { Request } from "../../engine/protocol/messages.js";
import { type ClientFlags, clientCommand, withLatch } from "../shared/connection.js";
import { actorsOption, type DefinitionFlags, loadDefinitions } from "../shared/definitions.js";
import { readJson } from "../shared/json-input.js";
import { fields, printValue } from "../shared/output.js";
import { readableFields } from "../shared/readable-times.js";

interface SendFlags
  extends ClientFlags,
    DefinitionFlags,
    Pick<Request, "id" | "correlationId">,
    Pick<SendOptions, "lane" | "until"> {
  readonly data: string;
  readonly enqueue?: boolean;
}

type CommandName = Pick<Request, "actor" | "command">;

export function addSend(program: Command): void {
  clientCommand(program, "send")
    .description("send one command to any actor, and print its result")
    .argument("<actor.command>", "such as version.next", parseCommandName)
    .argument("[key]", "which one of that actor; left out where it has no keys, or can mint one")
    .option("--data <json>", "the command's input: JSON, @file, or - for standard input", "{}")
    .option("--id <id>", "the command's ID; sending it again gives the first outcome")
    .option("--correlation-id <id>", "kept in the audit entry")
    .addOption(new Option("--lane <lane>", "how it travels (default: queued)").choices(["queued", "direct"]))
    .addOption(
      new Option("--until <when>", "what to wait for (default: committed)").choices([
        "committed",
        "everywhere",
      ]),
    )
    .addOption(
      new Option("--enqueue", "only store it, for a host to apply when one runs").conflicts([
        "lane",
        "until",
      ]),
    )
    .addOption(actorsOption())
    .action((name: CommandName, key: string | undefined, flags: SendFlags) =>
      send(name, key, flags).catch(addRetryAdvice),
    );
}

export function parseCommandName(text: string): CommandName {
  const [, actor, command] = /^([^.]+)\.([^.]+)$/.exec(text) ?? [];
  if (actor !== undefined && command !== undefined) return { actor, command };
  throw new InvalidArgumentError("Expected actor.command, such as apiKey.create.");
}

async function send(name: CommandName, key: string | undefined, flags: SendFlags): Promise<void> {
  const { id, correlationId, lane, until } = flags;
  const request = { ...name, key, id, correlationId, data: await readJson(flags.data, "--data") };
  const { actors } = await loadDefinitions(flags.actors);
  if (flags.enqueue) {
    const queued = await withLatch(flags, (latch) => latch.enqueue(request), { actors });
    const message = `Queued as ${queued.id}. Its outcome will be in the audit log.`;
    return printValue(flags, { ...queued, queued: true }, [message]);
  }
  const options = { lane, until, timeoutMs: flags.timeoutMs };
  const reply = await withLatch(flags, (latch) => latch.send(request, options), { actors });
  await printValue(
    flags,
    reply,
    reply.ok ? fields(readableFields({ ...reply.result, position: reply.position })) : [],
  );
  if (!reply.ok) throw new RefusedError(reply);
}

function addRetryAdvice(error: unknown): never {
  if (error instanceof UnsettledError)
    error.message += "; to settle it, send the same again with this ID as --id";
  throw error;
}
