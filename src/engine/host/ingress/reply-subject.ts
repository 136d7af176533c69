import { limits } from "../../base/limits.js";
import { inboxPrefixOf } from "../../nats/subject-names.js";
import type { Lane } from "../../protocol/messages.js";
import { countRejection, type HostContext } from "../context.js";

/** Tokens of printable ASCII, each after a full stop, with neither wildcard. */
const literalTokens = /^(?:\.[!-)+-\-/-=?-~]+)+$/;

/**
 * NATS does not check a reply subject against its sender's permissions. Left unchecked, a caller
 * could have a host write to the log, or to the API that purges it. `_R_` is how the server itself
 * names the inbox of a request from another account, so no header can rightly hold it.
 */
export function isInbox(subject: string, caller: string, lane: Lane): boolean {
  const prefix = subject.slice(0, Math.max(0, subject.indexOf(".")));
  const isOurs =
    prefix === "_INBOX" || prefix === inboxPrefixOf(caller) || (prefix === "_R_" && lane === "direct");
  return (
    isOurs && subject.length <= limits.replySubjectChars && literalTokens.test(subject.slice(prefix.length))
  );
}

/** Whether a message may be acted on. One that could only be answered unsafely is dropped whole. */
export function isSafeReplySubject(
  context: HostContext,
  caller: string,
  replyTo: string | undefined,
  lane: Lane = "direct",
): boolean {
  if (!replyTo || isInbox(replyTo, caller, lane)) return true;
  const count = countRejection(context, "invalid_reply_subject");
  // At the 1st, 2nd, 4th, 8th…, so that a flood cannot fill the operator's disk.
  if (Number.isInteger(Math.log2(count))) {
    const fields = { code: "invalid_reply_subject", caller: caller.slice(0, 64), count };
    context.logger.warn(
      fields,
      "dropped a message whose reply subject is not under _INBOX. or _INBOX_<caller>.",
    );
  }
  return false;
}
