import { limits } from "../../base/limits.js";
import { inboxPrefixOf } from "../../nats/subject-names.js";
import type { Lane } from "../../protocol/messages.js";
import { countRejection, type HostContext } from "../context.js";

/** Subject tokens of printable ASCII, each after a full stop. The wildcards `*` and `>` are excluded. */
const literalTokens = /^(?:\.[!-)+-\-/-=?-~]+)+$/;

/**
 * Says whether a subject is a reply inbox. NATS does not check a reply subject against its sender's permissions,
 * so without this check a caller could make a host publish to the log, or to the API that purges it. The server
 * itself uses the prefix `_R_` for a request from another account. That prefix is therefore valid on the direct
 * lane, but not in a queued message's header.
 */
export function isInbox(subject: string, caller: string, lane: Lane): boolean {
  const prefix = subject.slice(0, Math.max(0, subject.indexOf(".")));
  const isOurs =
    prefix === "_INBOX" || prefix === inboxPrefixOf(caller) || (prefix === "_R_" && lane === "direct");
  return (
    isOurs && subject.length <= limits.replySubjectChars && literalTokens.test(subject.slice(prefix.length))
  );
}

/** Says whether the host may process a message. A message with an unsafe reply subject is counted and dropped. */
export function isSafeReplySubject(
  context: HostContext,
  caller: string,
  replyTo: string | undefined,
  lane: Lane = "direct",
): boolean {
  if (!replyTo || isInbox(replyTo, caller, lane)) return true;
  const count = countRejection(context, "invalid_reply_subject");
  // Log only the 1st, 2nd, 4th, 8th and so on, so that a flood cannot fill the operator's disk.
  if (Number.isInteger(Math.log2(count))) {
    const fields = { code: "invalid_reply_subject", caller: caller.slice(0, 64), count };
    context.logger.warn(
      fields,
      "dropped a message whose reply subject is not under _INBOX. or _INBOX_<caller>.",
    );
  }
  return false;
}
