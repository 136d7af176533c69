import { existsSync } from "node:fs";
import { access, constants, mkdir } from "node:fs/promises";
import { resolve } from "node:path";
import type { Msg } from "@nats-io/transport-node";
import { builtInActors } from "../actors/index.js";
import { adminCaller } from "../actors/system/grants.js";
import { ignore, LatchlogError, messageOf } from "../engine/base/errors.js";
import { limits } from "../engine/base/limits.js";
import { parseJson } from "../engine/base/text.js";
import { isInbox } from "../engine/host/ingress/reply-subject.js";
import { Keyring } from "../engine/keyring/keyring.js";
import { readDeployment } from "../engine/log/deployment.js";
import { JetStream } from "../engine/nats/jetstream.js";
import { SubjectNames } from "../engine/nats/subject-names.js";
import { IndexProcess } from "../tools/audit/index/index-process.js";
import { type AuditReply, type AuditVerb, requestPage } from "../tools/audit/read/audit-client.js";
import { type AuditPage, checkPageQuery } from "../tools/audit/read/page.js";
import { type Anchor, takeAnchor } from "../tools/audit/verify/anchor.js";
import type { StartHostOptions } from "./host.js";

/** Answers audit queries and signs anchors, for both HTTP and NATS requests. */
export interface AuditService {
  /** Queries the audit index. A host that has no index forwards the query to one that has. */
  query(input: unknown): Promise<AuditPage>;
  anchor(): Promise<Anchor>;
  close(): Promise<void>;
}

type Options = StartHostOptions & { readonly auditIndex?: string | false | undefined };

/** Starts the audit service. The index is kept in `defaultFolder` unless `auditIndex` is set. */
export async function openAuditService(
  options: Options,
  defaultFolder: string | undefined,
): Promise<AuditService> {
  const { nats, namespace, logger, auditIndex } = options;
  if (typeof auditIndex === "string") await prepareFolder(auditIndex);
  const folder = auditIndex ?? defaultFolder;
  // Use a separate connection, so that commands never wait behind a large page of results.
  const js = await JetStream.connect(nats, new SubjectNames(namespace));
  const index = folder ? new IndexProcess({ folder: resolve(folder), nats, namespace }, logger) : undefined;
  // Start indexing now only if the folder exists. The first query creates the default folder, so a server that
  // is never queried never builds an index.
  if (folder && existsSync(folder)) index?.start();

  async function query(input: unknown): Promise<AuditPage> {
    const checked = checkPageQuery(input);
    return index ? index.query(checked) : requestPage({ js, caller: adminCaller }, checked);
  }

  let previousAnchor: Promise<unknown> = Promise.resolve();
  let nextAnchor: Promise<Anchor> | undefined;
  /**
   * Takes one anchor at a time, so that a flood of requests cannot delay commands. All requests that arrive
   * while an anchor is being taken share the next one.
   */
  function anchor(): Promise<Anchor> {
    nextAnchor ??= previousAnchor.then(() => {
      nextAnchor = undefined;
      return anchorNow(js, options);
    });
    previousAnchor = nextAnchor.catch(ignore);
    return nextAnchor;
  }

  function listen(verb: AuditVerb, handler: (caller: string, message: Msg) => Promise<unknown>): void {
    js.nats.subscribe(js.names.subject("audit", "*", verb), {
      queue: "hosts",
      callback(error, message) {
        if (error) return logger?.warn({ cause: error.message }, `cannot take audit ${verb} requests`);
        const caller = js.names.callerIn(message.subject);
        if (isInbox(message.reply ?? "", caller, "direct"))
          respond(message, handler(caller, message)).catch(ignore);
      },
    });
  }

  listen("anchor", anchor);
  if (index) {
    listen("query", async (caller, message) => {
      // Only admin may query, because the index holds every group, including those that NATS would not let the
      // caller read.
      if (caller !== adminCaller)
        throw new LatchlogError("forbidden", "only admin may query the audit index");
      return query(parseJson(message.string(), "the query"));
    });
  }
  // A failed flush is harmless: the client subscribes again when it reconnects.
  await js.nats.flush().catch(ignore);
  return {
    query,
    anchor,
    async close() {
      await index?.stop();
      await js.nats.close();
    },
  };
}

async function prepareFolder(folder: string): Promise<void> {
  try {
    await mkdir(folder, { recursive: true, mode: 0o700 });
    await access(folder, constants.W_OK);
  } catch (cause) {
    throw new LatchlogError(
      "invalid_option",
      `cannot keep the audit index in ${folder}: ${messageOf(cause)}`,
    );
  }
}

async function anchorNow(
  js: JetStream,
  { masterKey, previousMasterKey, actors = [] }: Options,
): Promise<Anchor> {
  const deployment = await readDeployment(js);
  const { signing } = await new Keyring(js, masterKey, previousMasterKey).hostKeys(deployment);
  const groups = [...builtInActors, ...actors].map(({ group }) => group);
  return takeAnchor(js, deployment, groups, signing);
}

async function respond(message: Msg, response: Promise<unknown>): Promise<void> {
  const failure = (error: unknown): AuditReply => ({
    ok: false,
    error: { code: error instanceof LatchlogError ? error.code : "internal", message: messageOf(error) },
  });
  const reply = JSON.stringify(await response.then((result): AuditReply => ({ ok: true, result }), failure));
  const tooLarge = new LatchlogError(
    "reply_too_large",
    "the answer does not fit in a NATS message; ask for less, or over HTTP",
  );
  message.respond(Buffer.byteLength(reply) < limits.messageBytes ? reply : JSON.stringify(failure(tooLarge)));
}
