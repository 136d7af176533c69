import { LatchlogError } from "../base/errors.js";
import { limits } from "../base/limits.js";
import { parseOrThrow } from "../base/schemas.js";
import { batchClassOf, checkBeforeSending } from "../model/command.js";
import { commandOf } from "../model/registry.js";
import type { Actor, Command } from "../model/types.js";
import type { Connection } from "../protocol/connection.js";
import { assertCommandSize, checkEnvelope, directOnlyError } from "../protocol/envelope.js";
import type { Lane, Request } from "../protocol/messages.js";
import type { OutboundCommand } from "../protocol/outbound-command.js";
import type { Partition } from "../routing/layout.js";
import { type PlanHints, type Routable, Router } from "../routing/router.js";
import type { SendDefaults } from "./options.js";

/**
 * The default deadline leaves time for a `retry()` after a timeout. It is no longer than that, because hosts keep a
 * command's ID in memory until its deadline.
 */
const defaultDeadlineMs = 60_000;

export interface SendSettings {
  readonly lane: Lane | undefined;
  readonly timeoutMs: number;
  readonly wantsReply: boolean;
  readonly failFast?: boolean | undefined;
}

/**
 * Turns a `Request` into an `OutboundCommand`. It fixes the ID, deadline and subject, which every resend must
 * share.
 */
export class CommandEncoder {
  private readonly actors = new Map<string, Actor>();
  private readonly router: Router;
  private readonly idPrefix: string;
  private serial = 0;
  private readonly subjects = { queued: new Map<Partition, string>(), direct: new Map<Partition, string>() };

  constructor(
    private readonly connection: Connection,
    private readonly defaults: SendDefaults,
    hints: PlanHints,
  ) {
    this.router = new Router(connection.deployment.layout, hints);
    this.idPrefix = connection.js.runtime.randomBytes(12).toString("base64url");
  }

  registerActor(actor: Actor): void {
    this.actors.set(actor.name, actor);
  }

  encode(
    request: Request,
    { lane: requestedLane, timeoutMs, wantsReply, failFast }: SendSettings,
  ): OutboundCommand {
    const envelope = checkEnvelope(request);
    const {
      id = `${this.idPrefix}${(this.serial++).toString(36)}`,
      key,
      data,
      correlationId,
      remember,
    } = envelope;
    const tenant = request.tenant ?? this.defaults.tenant;
    // A command with the caller's own ID gets no default deadline. The caller may send that ID again much later,
    // and hosts deduplicate an ID for longer if its command has no deadline.
    const getsDefaultDeadline = wantsReply && envelope.id === undefined;
    const waitMs = Math.min(limits.deadlineMs, Math.max(defaultDeadlineMs, timeoutMs));
    const deadline =
      envelope.deadline ?? (getsDefaultDeadline ? this.connection.now() + Math.ceil(waitMs) : undefined);
    const actor = this.actors.get(envelope.actor);
    const command = actor && commandOf(actor, envelope.command);
    checkBeforeSending(command, data);
    const json = toJson({
      id,
      tenant,
      actor: envelope.actor,
      key,
      command: envelope.command,
      data,
      deadline,
      correlationId,
      remember,
    });
    const bytes = Buffer.byteLength(json);
    assertCommandSize(bytes);

    if (command?.directOnly && requestedLane === "queued")
      throw directOnlyError(envelope.actor, envelope.command);
    const lane = command?.directOnly ? "direct" : (requestedLane ?? this.defaults.lane);
    // Validate the input now, because the caller will get no reply if the host refuses it.
    if (command && !wantsReply) inputOf(command, json);
    const partition =
      actor &&
      command &&
      this.partitionFor(actor, command, { id, caller: this.connection.caller, tenant, key }, json, lane);
    return {
      id,
      json,
      bytes,
      subject: this.subjectFor(lane, partition),
      lane,
      wantsReply,
      timeoutMs,
      failFast,
      batchClass: lane === "direct" && command ? batchClassOf(command) : undefined,
    };
  }

  /** Returns undefined if a host has to route the command. */
  private partitionFor(
    actor: Actor,
    command: Command,
    request: Routable,
    json: string,
    lane: Lane,
  ): Partition | undefined {
    if (command.keyedBy || !Object.hasOwn(this.connection.deployment.groups, actor.group.name))
      return undefined;
    const partitions = this.router.partitionsOf(actor.group);
    // Routing a command that has no key parses its input, which the host does again. Skip that if there is only one
    // partition, unless invalid input would then be stored in a queue.
    if (partitions.length === 1 && lane === "direct" && request.key === undefined) return partitions[0];
    return this.router.route(actor, command, request, () => inputOf(command, json)).partition;
  }

  private subjectFor(lane: Lane, partition: Partition | undefined): string {
    const { js, caller } = this.connection;
    if (partition === undefined)
      return lane === "direct" ? js.names.call(caller) : js.names.intake(caller).subject;
    let subject = this.subjects[lane].get(partition);
    if (subject === undefined) {
      subject =
        lane === "direct" ? js.names.call(caller, partition) : js.names.queue(partition, caller).subject;
      this.subjects[lane].set(partition, subject);
    }
    return subject;
  }
}

/** Parses the command's input from the encoded JSON, so that the client sees the same value as the host will. */
function inputOf(command: Command, json: string): unknown {
  return parseOrThrow(command.input, JSON.parse(json).data, "data", "invalid_input");
}

function toJson(request: Request): string {
  try {
    return JSON.stringify(request);
  } catch (cause) {
    throw new LatchlogError("invalid_input", "data: cannot be written as JSON", {
      cause,
    });
  }
}
