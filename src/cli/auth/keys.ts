import { type Command, InvalidArgumentError, Option } from "commander";
import type { IssuedKey } from "../../client/api-keys/api-keys.js";
import { LatchlogError, quote } from "../../engine/base/errors.js";
import { gatherPages } from "../../engine/client/pages.js";
import type { ListedKey } from "../../projections/api-keys/api-key-directory.js";
import { effectiveStatus } from "../../projections/api-keys/effective-status.js";
import { assertChanges, type ChangeFlags, printChange, untilOption } from "../shared/changes.js";
import { type ClientFlags, clientCommand, withLatch } from "../shared/connection.js";
import { exitCodes } from "../shared/failure.js";
import { listed, wholeNumber } from "../shared/flags.js";
import { readText } from "../shared/json-input.js";
import { type Columns, fields, note, printList, printValue } from "../shared/output.js";
import { formatTime, parseOverlap, timeOf } from "../shared/time.js";
import { addKeysImport } from "./keys-import.js";

/** A `--no-…` flag sets its field to false. */
interface SettingFlags {
  readonly name?: string;
  readonly scope?: string[];
  readonly owner?: string | false;
  readonly expires?: string | false;
  readonly rateLimit?: number | false;
  readonly tag?: string[] | false;
}

interface CreateFlags extends ClientFlags {
  readonly name: string;
  readonly scope?: string[];
  readonly owner?: string;
  readonly expires?: string;
  readonly rateLimit?: number;
  readonly tag?: string[];
  readonly secretPrefix?: string;
  readonly first?: true;
}

interface ListFlags extends ClientFlags {
  readonly includeRevoked?: true;
  readonly createdSince?: string;
  readonly unusedSince?: string;
  readonly limit?: number;
}

const secretPrefixHelp = "what the secret begins with (default: lk_)";

export function addKeys(program: Command): void {
  const keys = program.command("keys").description("create, verify, list, revoke and import API keys");

  addSettings(clientCommand(keys, "create").requiredOption("--name <name>", "what the key is for"))
    .description("create a key, and print its ID and secret")
    .option("--secret-prefix <text>", secretPrefixHelp)
    .addOption(new Option("--first", "an admin key, only if the tenant has no live key").conflicts("scope"))
    .action(create);

  clientCommand(keys, "verify [secret]")
    .description("check a secret, given here or on standard input; exits with 1 if it is not valid")
    .option("--scope <scope>", "a scope that it must have; repeatable", listed)
    .action(verify);

  clientCommand(keys, "list")
    .description("list keys, newest first")
    .option("--include-revoked", "also list revoked keys")
    .option("--created-since <time>", "only keys created since then")
    .addOption(
      new Option("--unused-since <time>", "only keys not used since then, longest idle first").conflicts([
        "includeRevoked",
        "createdSince",
      ]),
    )
    .option("--limit <n>", "no more than this many", wholeNumber(1, Number.MAX_SAFE_INTEGER))
    .action(list);

  clientCommand(keys, "get <id>").description("show one key").action(get);

  addSettings(clientCommand(keys, "update <id>").option("--name <name>", "what the key is for"))
    .description("change a key's settings; a list that is given replaces the old one")
    .option("--no-owner", "remove the owner")
    .option("--no-expires", "remove the expiry")
    .option("--no-rate-limit", "remove the rate limit")
    .option("--no-tag", "remove the tags")
    .addOption(untilOption())
    .action(update);

  clientCommand(keys, "rotate <id>")
    .description("make a successor with a new secret, and let this key expire")
    .option("--overlap <duration>", "how long the old secret goes on working", "24h")
    .option("--expires <time>", "when the successor expires (default: when this key would have)")
    .option("--secret-prefix <text>", secretPrefixHelp)
    .action(rotate);

  for (const [verb, description] of [
    ["disable", "stop a key from verifying until it is enabled"],
    ["enable", "let a disabled key verify again"],
    ["revoke", "stop a key from verifying, for good"],
  ] as const) {
    clientCommand(keys, `${verb} <id>`)
      .description(description)
      .addOption(untilOption())
      .action((id: string, flags: ChangeFlags) =>
        printChange(flags, id, `${verb}d`, (latch) => latch.apiKeys[verb](id, { until: flags.until })),
      );
  }

  addKeysImport(keys);
}

function addSettings(command: Command): Command {
  return command
    .option("--scope <scope>", "what the key may do; repeatable, and admin implies all", listed)
    .option("--owner <subject>", "whose it is, for `subjects freeze`")
    .option("--expires <time>", "when it expires, such as 2027-01-31 or 'in 90d'")
    .option("--rate-limit <n>", "requests per minute", wholeNumber(0, Number.MAX_SAFE_INTEGER))
    .option("--tag <tag>", "a label of your own; repeatable", listed);
}

async function create(flags: CreateFlags): Promise<void> {
  const { name, scope: scopes = [], owner, rateLimit: rateLimitPerMinute, tag: tags, secretPrefix } = flags;
  const key = {
    name,
    owner,
    expiresAt: timeOf(flags.expires, "--expires"),
    rateLimitPerMinute,
    tags,
    secretPrefix,
  };
  await withLatch(flags, async ({ apiKeys }) =>
    printIssued(flags, await (flags.first ? apiKeys.createFirst(key) : apiKeys.create({ ...key, scopes }))),
  );
}

async function rotate(
  id: string,
  flags: ClientFlags & Pick<CreateFlags, "expires" | "secretPrefix"> & { overlap: string },
): Promise<void> {
  const overlapSeconds = parseOverlap(flags.overlap);
  const rotation = {
    overlapSeconds,
    expiresAt: timeOf(flags.expires, "--expires"),
    secretPrefix: flags.secretPrefix,
  };
  await withLatch(flags, async ({ apiKeys }) => {
    const issued = await apiKeys.rotate(id, rotation);
    await printIssued(flags, issued, { overlapEndsAt: formatTime(issued.overlapEndsAt) });
  });
}

async function printIssued(flags: ClientFlags, issued: IssuedKey, more: object = {}): Promise<void> {
  await printValue(flags, issued, fields({ id: issued.id, secret: issued.secret, ...more }));
  if (!flags.json) note(flags, "Keep the secret now: it is not stored, and cannot be shown again.");
}

async function update(id: string, flags: ChangeFlags & SettingFlags): Promise<void> {
  const { name, scope: scopes, owner, expires, rateLimit, tag, until } = flags;
  const changes = {
    name,
    scopes,
    owner: owner === false ? null : owner,
    expiresAt: expires === false ? null : timeOf(expires, "--expires"),
    rateLimitPerMinute: rateLimit === false ? null : rateLimit,
    tags: tag === false ? null : tag,
  };
  assertChanges(changes, "--name or --scope");
  await printChange(flags, id, "updated", (latch) => latch.apiKeys.update(id, changes, { until }));
}

async function verify(
  given: string | undefined,
  flags: ClientFlags & Pick<SettingFlags, "scope">,
): Promise<void> {
  const secret = given === undefined || given === "-" ? await readSecret() : given;
  const { apiKeyIndex } = await import("../../projections/api-keys/api-key-index.js");
  const verdict = await withLatch(flags, async (latch) => {
    // The follower has just caught up, so it needs no lease. An operator's check does not count as a use of the key.
    const keys = await latch.follow(apiKeyIndex, { serveStale: true, reportUsage: false });
    // Pass an empty list when there is no `--scope`, because `verify` refuses every key for `scopes: undefined`.
    return keys.verify(secret, { scopes: flags.scope ?? [] });
  });
  await printValue(
    flags,
    verdict,
    verdict.valid ? ["valid", ...keyFields(verdict.key)] : [`invalid: ${verdict.reason}`],
  );
  if (!verdict.valid) process.exitCode = exitCodes.failed;
}

async function readSecret(): Promise<string> {
  if (process.stdin.isTTY) throw new InvalidArgumentError("give the secret, or pipe it to standard input");
  const secret = (await readText(process.stdin, "standard input")).trim();
  if (secret === "") throw new InvalidArgumentError("standard input is empty, where a secret was expected");
  return secret;
}

async function get(id: string, flags: ClientFlags): Promise<void> {
  const key = await withLatch(flags, ({ apiKeys }) => apiKeys.get(id));
  if (key === undefined) throw new LatchlogError("not_found", `this tenant has no key ${quote(id)}`);
  await printValue(flags, key, keyFields({ ...key, status: effectiveStatus(key, Date.now()) }));
}

const columns: Columns<ListedKey> = {
  id: (key) => key.id,
  name: (key) => key.name,
  prefix: (key) => key.prefix,
  status: (key) => effectiveStatus(key, Date.now()),
  scopes: (key) => key.scopes.join(","),
  created: (key) => formatTime(key.createdAt),
  "last used": (key) => formatTime(key.lastUsedAt),
};

async function list(flags: ListFlags): Promise<void> {
  const { includeRevoked, limit } = flags;
  const createdSince = timeOf(flags.createdSince, "--created-since");
  const unusedSince = timeOf(flags.unusedSince, "--unused-since");
  const { items } = await withLatch(flags, ({ apiKeys }) =>
    gatherPages<ListedKey>(
      (paging) =>
        unusedSince === undefined
          ? apiKeys.list({ ...paging, includeRevoked, createdSince })
          : apiKeys.unusedSince(unusedSince, paging),
      limit,
    ),
  );
  await printList(flags, items, columns, "No keys.");
}

function keyFields(key: object): string[] {
  const entries = Object.entries(key).map(([name, value]) => [
    name,
    name.endsWith("At") ? formatTime(value) : value,
  ]);
  return fields(Object.fromEntries(entries));
}
