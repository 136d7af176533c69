import { z } from "zod";
import { LatchlogError } from "../../engine/base/errors.js";
import { callerName, parseOrThrow, slug } from "../../engine/base/schemas.js";
import type { Group } from "../../engine/model/group.js";
import { defaultNamespace, inboxPrefixOf, SubjectNames } from "../../engine/nats/subject-names.js";
import {
  defaultLayout,
  type Layout,
  layoutSchema,
  type Partition,
  partitionsOf,
  sharedStreams,
} from "../../engine/routing/layout.js";

const logAccount = "LOG";
const reservedUsers = ["host", "system", "route"];

const loginSchema = z.strictObject({
  /**
   * The user's public nkey. Without one, the user has a password, which nats-server reads from its
   * environment.
   */
  nkey: z
    .string()
    .regex(/^U[A-Z2-7]{55}$/, "expected a user's public nkey, which begins with U, and never its seed")
    .optional(),
});

const callerSchema = loginSchema.extend({
  reads: z.union([z.literal("everything"), z.array(slug)], {
    error: 'expected a list of groups, or "everything"',
  }),
});

const accountsSchema = z.strictObject({
  namespace: slug.default(defaultNamespace),
  regions: z.array(slug).default(defaultLayout.regions),
  homeRegion: slug.default(defaultLayout.homeRegion),
  host: loginSchema.default({}),
  callers: z.record(callerName, callerSchema),
});

type Login = z.infer<typeof loginSchema>;
type Caller = z.infer<typeof callerSchema>;

/**
 * Renders the `accounts` section of a NATS configuration, with one account for the log and one for each
 * caller.
 *
 * Permissions alone cannot confine a caller, because NATS delivers a reply to any subject that the request
 * names. From its own account, a caller can reach only the subjects that the account imports.
 */
export function renderAccounts(input: unknown, groups: readonly Group[]): string {
  const { namespace, regions, homeRegion, host, callers } = parseOrThrow(
    accountsSchema,
    input,
    "",
    "invalid_option",
  );
  const layout = parseOrThrow(layoutSchema, { ...defaultLayout, regions, homeRegion }, "", "invalid_option");
  const names = new SubjectNames(namespace);
  assertDistinct(Object.keys(callers));
  const callerAccounts = Object.entries(callers).map(([name, caller]) => ({
    name,
    caller,
    ...permissionsOf(names, name, readAccessOf(names, layout, groups, name, caller)),
  }));
  const exports = [
    ...["cmd", "call", "everywhere", "lease", "ack", "audit"].map(
      (verb) => `{ service: "${names.subject(verb, ">")}" }`,
    ),
    ...["STREAM.INFO", "STREAM.MSG.GET", "CONSUMER.CREATE", "CONSUMER.DELETE"].map(
      (verb) => `{ service: "$JS.API.${verb}.>" }`,
    ),
    ...[names.subject("status", "*"), "$JS.API.CONSUMER.MSG.NEXT.>"].map(
      (subject) => `{ service: "${subject}", response_type: stream }`,
    ),
    `{ service: "${accountInfo}" }`,
    `{ stream: "${names.subject("ask", "*")}" }`,
    ...callerAccounts.map(
      ({ name }) => `{ stream: "${inboxPrefixOf(name)}.>", accounts: ["${accountOf(name)}"] }`,
    ),
  ];
  const accounts = [
    ...block("SYSTEM {", [`users: [{ ${loginOf("system", {})} }]`], "}"),
    ...block(
      `${logAccount} {`,
      ["jetstream: enabled", `users: [{ ${loginOf("host", host)} }]`, ...block("exports: [", exports, "]")],
      "}",
    ),
    ...callerAccounts.flatMap(({ name, caller, publish, subscribe }) =>
      accountFor(name, caller, publish, subscribe),
    ),
  ];
  const heading = "# Made by `latchlog nats-config`. Change the list of callers and make it again.";
  return [heading, "system_account: SYSTEM", ...block("accounts {", accounts, "}"), ""].join("\n");
}

/** The name of the environment variable from which nats-server reads a user's password. */
export function passwordVariable(user: string): string {
  return `NATS_${user.toUpperCase().replaceAll("-", "_")}_PASSWORD`;
}

/**
 * Every caller's account imports this subject, although no caller may use it. Otherwise NATS gives the
 * account its own JetStream API, whose "not enabled" replies race with the replies from the log's account.
 */
const accountInfo = "$JS.API.INFO";

interface ReadAccess {
  readonly groups: readonly string[];
  /** The streams whose messages the caller may read. */
  readonly streams: readonly string[];
  /**
   * The streams whose size the caller may see, for `status`. It may not read them, because they hold other
   * callers' commands.
   */
  readonly queues: readonly string[];
}

function readAccessOf(
  names: SubjectNames,
  layout: Layout,
  groups: readonly Group[],
  name: string,
  { reads }: Caller,
): ReadAccess {
  if (reads === "everything") return { groups: ["*"], streams: ["*"], queues: [] };
  const readableGroups = [...new Set(reads)].map((wanted) => {
    const group = groups.find((each) => each.name === wanted);
    if (group !== undefined) return group;
    const known = `there are ${groups.map((each) => each.name).join(", ")}, and your own need --actors`;
    throw new LatchlogError(
      "invalid_option",
      `callers.${name}.reads: there is no group "${wanted}"; ${known}`,
    );
  });
  // The configuration is made before the deployment exists, so it names the streams of both kinds of layout.
  const partitions = readableGroups.flatMap((group) => partitionsOf(layout, group));
  const streamsOf = (...kinds: (keyof Partition["streams"])[]): string[] => [
    ...new Set(partitions.flatMap(({ streams }) => kinds.map((kind) => names.stream(streams[kind])))),
  ];
  return {
    groups: readableGroups.map((group) => group.name),
    streams: streamsOf("log", "snap", "base"),
    queues: [names.intake().stream, ...streamsOf("queue")],
  };
}

/**
 * The compact layout keeps every group's snapshots in the same two streams. A request for a consumer has the consumer's filter in
 * its subject, so a permission can confine a caller to its own groups. The caller may not fetch single messages.
 */
function sharedSnapshotSubjects(names: SubjectNames, groups: readonly string[]): string[] {
  return (["snap", "base"] as const).flatMap((kind) => {
    const stream = names.stream(sharedStreams[kind]);
    return [
      `$JS.API.STREAM.INFO.${stream}`,
      ...groups.map((group) => `$JS.API.CONSUMER.CREATE.${stream}.*.${names.subject(kind, "*", group, ">")}`),
      `$JS.API.CONSUMER.DELETE.${stream}.*`,
      `$JS.API.CONSUMER.MSG.NEXT.${stream}.*`,
    ];
  });
}

function permissionsOf(
  names: SubjectNames,
  name: string,
  { groups, streams, queues }: ReadAccess,
): Record<"publish" | "subscribe", string[]> {
  const meta = streams.includes("*") ? [] : [names.register("meta", "*").stream];
  // A follower reads the fence register to detect a truncated log. The register holds only counters and
  // times.
  const readsSomeGroups = meta.length > 0 && groups.length > 0;
  const fence = readsSomeGroups ? [names.register("fence", "*").stream] : [];
  const publish = [
    ...["cmd", "call"].flatMap((verb) => [names.subject(verb, name), names.subject(verb, name, ">")]),
    ...["everywhere", "status"].map((verb) => names.subject(verb, name)),
    ...(streams.includes("*") ? [names.subject("audit", name, "*")] : []),
    // Only a caller that can follow a group may take a lease, because a lease can delay commands that wait
    // for "everywhere".
    ...(groups.length > 0 ? [names.lease(name).subject, names.subject("ack", name)] : []),
    ...[...meta, ...queues, ...streams].map((stream) => `$JS.API.STREAM.INFO.${stream}`),
    ...[...meta, ...fence, ...streams].map((stream) => `$JS.API.STREAM.MSG.GET.${stream}`),
    ...streams.flatMap((stream) => [
      `$JS.API.CONSUMER.CREATE.${stream}.*.>`,
      `$JS.API.CONSUMER.DELETE.${stream}.*`,
      `$JS.API.CONSUMER.MSG.NEXT.${stream}.*`,
    ]),
    ...(readsSomeGroups ? sharedSnapshotSubjects(names, groups) : []),
  ];
  return {
    publish,
    subscribe: [`${inboxPrefixOf(name)}.>`, ...groups.map((group) => names.subject("ask", group))],
  };
}

/**
 * Renders one caller's account. The permissions repeat the imports, so that a forbidden request fails at once
 * instead of timing out.
 */
function accountFor(
  name: string,
  login: Login,
  publish: readonly string[],
  subscribe: readonly string[],
): string[] {
  const quoted = (subject: string): string => `"${subject}"`;
  const imported = (kind: string) => (subject: string) =>
    `{ ${kind}: { account: ${logAccount}, subject: "${subject}" } }`;
  const permissions = [
    ...block("publish: [", publish.map(quoted), "]"),
    // Plain NATS clients receive replies under _INBOX. Only this caller can see that prefix in this account.
    `subscribe: [${[...subscribe, "_INBOX.>"].map(quoted).join(", ")}]`,
  ];
  const imports = [
    ...[...publish, accountInfo].map(imported("service")),
    ...subscribe.map(imported("stream")),
  ];
  return block(
    `${accountOf(name)} {`,
    [
      ...block("users: [{", [loginOf(name, login), ...block("permissions {", permissions, "}")], "}]"),
      ...block("imports: [", imports, "]"),
    ],
    "}",
  );
}

function accountOf(caller: string): string {
  return `CALLER_${caller}`;
}

function loginOf(user: string, { nkey }: Login): string {
  return nkey ? `nkey: "${nkey}"` : `user: "${user}", password: $${passwordVariable(user)}`;
}

function assertDistinct(callers: readonly string[]): void {
  const users = new Map(reservedUsers.map((user) => [passwordVariable(user), user]));
  for (const caller of callers) {
    const other = users.get(passwordVariable(caller));
    if (other !== undefined) {
      const problem = `callers.${caller}: it would share ${passwordVariable(caller)} with the user "${other}"`;
      throw new LatchlogError("invalid_option", `${problem}; choose another name`);
    }
    users.set(passwordVariable(caller), caller);
  }
}

function block(opening: string, lines: readonly string[], closing: string): string[] {
  return [opening, ...lines.map((line) => `  ${line}`), closing];
}
