import { z } from "zod";
import { hasCode, LatchlogError } from "../../../engine/base/errors.js";
import { parseStored } from "../../../engine/log/format.js";
import { resultOf } from "../../../engine/model/decision.js";
import { hadNoResponders, type JetStream, natsFailure, toBuffer } from "../../../engine/nats/jetstream.js";
import { answerMs } from "../index/index-process.js";
import { type Anchor, checkAnchor } from "../verify/anchor.js";
import { type AuditPage, type PageQuery, pageSchema } from "./page.js";

/** The requests that hosts answer on `<namespace>.audit.<caller>.<verb>`. */
export type AuditVerb = "query" | "anchor";

const replySchema = z.union([
  z.object({ ok: z.literal(true), result: z.unknown() }),
  z.object({ ok: z.literal(false), error: z.object({ code: z.string(), message: z.string() }) }),
]);
export type AuditReply = z.infer<typeof replySchema>;

const noResponderMessages: Record<AuditVerb, string> = {
  query: "no running host keeps an audit index; start one with `latchlog serve --audit-index DIR`",
  anchor: "no host is running, and only a host can sign the log's heads; start `latchlog serve`",
};

export interface AuditConnection {
  readonly js: JetStream;
  readonly caller: string;
}

/**
 * Requests a page from a host's audit index. If the page is too large for one NATS message, it is requested
 * in two halves.
 */
export async function requestPage(connection: AuditConnection, query: PageQuery): Promise<AuditPage> {
  try {
    return pageSchema.parse(await ask(connection, "query", query, query.waitMs));
  } catch (error) {
    if (!hasCode(error, "reply_too_large") || query.limit === 1) throw error;
  }
  const half = query.limit >> 1;
  const first = await requestPage(connection, { ...query, limit: half });
  if (first.next === undefined) return first;
  const rest = { ...query, limit: query.limit - half, offset: 0, after: first.next };
  const { items, next } = await requestPage(connection, rest);
  return { ...first, items: [...first.items, ...items], next };
}

export async function requestAnchor(connection: AuditConnection): Promise<Anchor> {
  return checkAnchor(await ask(connection, "anchor", {}, 0), "the host's anchor");
}

async function ask(
  { js, caller }: AuditConnection,
  verb: AuditVerb,
  request: object,
  waitMs: number,
): Promise<unknown> {
  // Wait one second longer than the host does, so that the host's more specific timeout error arrives first.
  const timeout = waitMs + answerMs + 1000;
  const { data } = await js.nats
    .request(js.names.subject("audit", caller, verb), JSON.stringify(request), { timeout })
    .catch((cause: unknown) => {
      if (hadNoResponders(cause)) throw new LatchlogError("unavailable", noResponderMessages[verb]);
      throw natsFailure(cause, `ask a host for an audit ${verb}`);
    });
  return resultOf(parseStored(replySchema, toBuffer(data), "the host's reply"));
}
