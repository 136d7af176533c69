// Commands with no Latchlog code: a NATS client and JSON, as a service in any language would send them.
//
//   npx tsx --env-file .latchlog/env examples/plain-nats.ts
import { createHash, randomBytes, randomUUID } from "node:crypto";
import { connect, createInbox, headers } from "nats";

interface Reply {
  id: string;
  ok: boolean;
  result?: { id?: string };
  error?: { code: string; message: string };
  position?: string;
}

const { LATCHLOG_SERVERS, LATCHLOG_CALLER: caller, LATCHLOG_PASSWORD } = process.env;
if (!LATCHLOG_SERVERS || !caller)
  throw new Error("Set LATCHLOG_SERVERS, LATCHLOG_CALLER and LATCHLOG_PASSWORD");

// On a secured NATS a caller may listen only under its own inbox prefix, so nobody reads another's replies.
const inboxPrefix = `_INBOX_${caller}`;
const servers = LATCHLOG_SERVERS.split(",");
const nats = await connect({ servers, user: caller, pass: LATCHLOG_PASSWORD, inboxPrefix });
const timeout = 10_000;

/** The direct lane: a NATS request and its reply. Nothing is stored until the commit. */
async function call(command: object): Promise<Reply> {
  const message = await nats.request(`latchlog.call.${caller}`, JSON.stringify(command), { timeout });
  return message.json();
}

/** The queued lane: JetStream holds the command until a host takes it. The header asks for the outcome. */
async function queue(command: object): Promise<Reply> {
  const inbox = nats.subscribe(createInbox(inboxPrefix), { max: 1, timeout });
  const replyTo = headers();
  replyTo.set("Latchlog-Reply-To", inbox.getSubject());
  await nats.jetstream().publish(`latchlog.cmd.${caller}`, JSON.stringify(command), { headers: replyTo });
  for await (const message of inbox) return message.json();
  throw new Error("The connection closed before the reply came");
}

function show(step: string, reply: Reply): void {
  console.log(JSON.stringify({ step, ...reply }));
}

// Generate the secret here and give it to its holder. Latchlog receives only its hash.
const secret = `lk_${randomBytes(32).toString("base64url")}`;
const hash = createHash("sha256").update(secret).digest("hex");
const create = {
  id: randomUUID(),
  actor: "apiKey",
  command: "create",
  data: { hash, name: "plain", scopes: ["jobs:read"] },
};
const created = await queue(create);
show("create", created);

// After a time-out, send the same ID again: the answer is the first outcome, and there is no second key.
show("repeat", await queue(create));

const key = created.result?.id;
show("revoke", await call({ actor: "apiKey", key, command: "revoke" }));
show("enable", await call({ actor: "apiKey", key, command: "enable" }));

await nats.drain();
