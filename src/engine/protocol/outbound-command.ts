import type { Lane } from "./messages.js";

/** A `Request` that has been encoded and addressed. Every attempt to send it uses the same bytes and subject. */
export interface OutboundCommand {
  readonly id: string;
  readonly json: string;
  readonly bytes: number;
  readonly subject: string;
  readonly lane: Lane;
  /** If false, the command is complete as soon as JetStream has stored it. */
  readonly wantsReply: boolean;
  readonly timeoutMs: number;
  /** If true, the command fails while the connection to NATS is down, instead of waiting for it to return. */
  readonly failFast?: boolean | undefined;
  /**
   * Which other commands may share this command's message on the direct lane. A host answers all the commands of
   * a message together, so the slowest one delays the rest. A `slow` command is batched only with other slow
   * commands. A command that may wait for another command has the class `none`, and is never batched.
   */
  readonly batchClass?: "slow" | "none" | undefined;
}
