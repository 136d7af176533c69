import { type Command, InvalidArgumentError, Option } from "commander";
import type {
  Integration,
  IntegrationBacklog,
  NewIntegration,
  WebhookDelivery,
} from "../../client/webhooks/webhooks.js";
import { gatherPages } from "../../engine/client/pages.js";
import { assertChanges } from "../shared/changes.js";
import { type ClientFlags, clientCommand, withLatch } from "../shared/connection.js";
import { listed, wholeNumber } from "../shared/flags.js";
import { type Columns, counted, note, printList, printValue } from "../shared/output.js";
import { formatTime, parseOverlap, parseSeconds } from "../shared/time.js";

/**
 * The filter is `--namespaces`, because `--namespace` names the deployment. A `--no-…` flag sets its field to
 * false.
 */
interface SettingsFlags extends ClientFlags {
  readonly type?: string[];
  readonly namespaces?: string[];
  readonly retry?: string[] | false;
  readonly fingerprint?: string | false;
}

const anyNumber = wholeNumber(1, Number.MAX_SAFE_INTEGER);

export function addWebhooks(program: Command): void {
  const webhooks = program
    .command("webhooks")
    .description("tell other services of revocations, by signed HTTP");

  addSettings(clientCommand(webhooks, "register <id> <url>"))
    .description("register a service, and print its signing secret once")
    .action(register);

  addSettings(clientCommand(webhooks, "update <id>").option("--url <url>", "where deliveries go from now on"))
    .description("change a service's settings; a list that is given replaces the old one")
    .option("--no-fingerprint", "remove the fingerprint")
    .action(update);

  clientCommand(webhooks, "rotate <id>")
    .description("make a new signing secret, and print it once")
    .option("--overlap <duration>", "how long the old secret also signs", "24h")
    .action(rotate);

  clientCommand(webhooks, "remove <id>").description("remove a service, with its deliveries").action(remove);

  clientCommand(webhooks, "list").description("list services, in order of ID").action(list);

  clientCommand(webhooks, "deliveries <id>")
    .description("list a service's deliveries, newest first")
    .addOption(new Option("--status <status>", "only these").choices(["pending", "delivered", "abandoned"]))
    .option("--limit <n>", "no more than this many", anyNumber, 100)
    .action(deliveries);

  clientCommand(webhooks, "resend <id>")
    .description("send a delivery again")
    .argument("[number]", "as `deliveries` shows it", anyNumber)
    .option("--failed", "all that are abandoned, or waiting for another attempt")
    .action(resend);
}

function addSettings(command: Command): Command {
  return command
    .option(
      "--type <pattern>",
      "event types, such as apiKey.revoked or 'identity.*'; repeatable (default: all)",
      listed,
    )
    .option("--namespaces <patterns>", "of the revocation feeds; repeatable (default: all)", listed)
    .option(
      "--retry <durations>",
      "the wait after each failure (default: 1m,5m,30m,2h,5h,10h,14h,20h,24h)",
      listed,
    )
    .option("--no-retry", "abandon a delivery at its first failure")
    .option("--fingerprint <sha256>", "of the service's certificate, to find it by");
}

function settingsIn({ type, namespaces, retry }: SettingsFlags): Omit<NewIntegration, "url"> {
  const retrySeconds = retry === false ? [] : retry?.map((wait) => parseSeconds(wait, "--retry"));
  return { types: type, namespaces, retrySeconds };
}

/**
 * Warns of types that Latchlog does not send, because a misspelt type silently delivers nothing. It is not an
 * error, because a publisher may choose any type.
 */
async function warnOfUnknownTypes(flags: SettingsFlags): Promise<void> {
  const { builtInTypes } = await import("../../actors/webhooks/payloads.js");
  const { matchesAny } = await import("../../actors/feeds/feed-fields.js");
  for (const pattern of flags.type ?? []) {
    if (builtInTypes.some((type) => matchesAny([pattern], type))) continue;
    const own = `Latchlog's own types are ${builtInTypes.join(", ")}`;
    note(flags, `${pattern} matches only events that you publish yourself. ${own}.`);
  }
}

async function register(id: string, url: string, flags: SettingsFlags): Promise<void> {
  const settings = { ...settingsIn(flags), url, fingerprint: flags.fingerprint || undefined };
  await withLatch(flags, async ({ webhooks }) => printSecret(flags, await webhooks.register(id, settings)));
  await warnOfUnknownTypes(flags);
}

function rotate(id: string, flags: ClientFlags & { overlap: string }): Promise<void> {
  const overlapSeconds = parseOverlap(flags.overlap);
  return withLatch(flags, async ({ webhooks }) =>
    printSecret(flags, { id, ...(await webhooks.rotate(id, { overlapSeconds })) }),
  );
}

async function printSecret(flags: ClientFlags, issued: { id: string; secret: string }): Promise<void> {
  await printValue(flags, issued, [issued.secret]);
  if (!flags.json) note(flags, `This is the signing secret of ${issued.id}. It is not shown again.`);
}

async function update(id: string, flags: SettingsFlags & { url?: string }): Promise<void> {
  const { url, fingerprint } = flags;
  const changes = { ...settingsIn(flags), url, fingerprint: fingerprint === false ? null : fingerprint };
  assertChanges(changes, "--url or --type");
  await withLatch(flags, async ({ webhooks }) =>
    printValue(flags, { id, ...(await webhooks.update(id, changes)) }, [`updated ${id}`]),
  );
  await warnOfUnknownTypes(flags);
}

function remove(id: string, flags: ClientFlags): Promise<void> {
  return withLatch(flags, async ({ webhooks }) =>
    printValue(flags, { id, ...(await webhooks.remove(id)) }, [`removed ${id}`]),
  );
}

const integrationColumns: Columns<Integration & IntegrationBacklog> = {
  id: ({ id }) => id,
  status: ({ disabled }) => (disabled ? "disabled" : "enabled"),
  types: ({ types }) => types.join(","),
  namespaces: ({ namespaces }) => namespaces.join(","),
  pending: ({ pending, behind }) => `${pending}${behind ? "+" : ""}`,
  gaps: ({ gaps }) => gaps,
  url: ({ url }) => url,
};

async function list(flags: ClientFlags): Promise<void> {
  const all = await withLatch(flags, async ({ webhooks }) =>
    Promise.all((await webhooks.list()).map(({ id }) => webhooks.get(id))),
  );
  await printList(flags, all, integrationColumns, "No webhooks.");
}

const deliveryColumns: Columns<WebhookDelivery> = {
  number: ({ number }) => number,
  type: ({ type }) => type,
  status: ({ status }) => status,
  responses: ({ attempts }) => attempts.map(({ status, error }) => status ?? error).join(","),
  "last attempt": ({ attempts }) => formatTime(attempts.at(-1)?.at),
  "next attempt": ({ dueAt }) => formatTime(dueAt),
  subject: ({ data }) => String(data.subject),
};

async function deliveries(
  id: string,
  flags: ClientFlags & { status?: WebhookDelivery["status"]; limit: number },
): Promise<void> {
  const { status, limit } = flags;
  const { items, next } = await withLatch(flags, ({ webhooks }) =>
    gatherPages<WebhookDelivery, number>((paging) => webhooks.deliveries(id, { ...paging, status }), limit),
  );
  await printList(flags, items, deliveryColumns, "No deliveries.");
  if (next !== undefined) note(flags, "There are more: raise --limit.");
}

function resend(
  id: string,
  number: number | undefined,
  flags: ClientFlags & { failed?: true },
): Promise<void> {
  if ((number === undefined) === (flags.failed === undefined)) {
    throw new InvalidArgumentError("give a delivery's number, or --failed");
  }
  return withLatch(flags, async ({ webhooks }) => {
    const result = await webhooks.resend(id, number);
    await printValue(flags, { id, ...result }, [
      `queued ${counted(result.resent, "delivery", "deliveries")} again`,
    ]);
  });
}
