// Runs hosts in NATS accounts that have limits. The accounts share one server, and each has a user of the same name.
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, describe, expect, test, vi } from "vitest";
import { Keyring } from "../../../src/engine/keyring/keyring.js";
import { findDeployment, writeDeployment } from "../../../src/engine/log/deployment.js";
import { StreamReader } from "../../../src/engine/nats/stream-reader.js";
import { Founding } from "../../../src/engine/provision/founding.js";
import { provision } from "../../../src/engine/provision/provision.js";
import {
  ensureStreams,
  listStreams,
  removeStream,
  rootStreams,
} from "../../../src/engine/provision/streams.js";
import { apiKeyIndex } from "../../../src/index.js";
import { backUp, restore } from "../../../src/tools/backup/index.js";
import { checkLimits } from "../../../src/tools/doctor/checks.js";
import { deploymentOn } from "../../support/deployment.js";
import { tieredAccount } from "../../support/nats/accounts.js";
import { cleanUp, startTestNats, tempFolder } from "../../support/nats/servers.js";
import { get, put, settings } from "../../tools/backup/actors.js";

const mib = 1024 * 1024;
const enabled = "jetstream: enabled";
const accounts: Record<string, string> = {
  open: enabled,
  streams: "jetstream { max_streams: 10 }",
  file: "jetstream { max_file: 200MB }",
  perStream: "jetstream { disk_max_stream_bytes: 32MB }",
  required: "jetstream { max_bytes_required: true, max_file: 1GB }",
  consumers: "jetstream { max_consumers: 1 }",
  harmless: "jetstream { max_mem: 0, max_ack_pending: 1 }",
  subscriptions: `${enabled}, limits { max_subscriptions: 12 }`,
  payload: `${enabled}, limits { max_payload: 64KB }`,
  plain: "",
};
/** Further users of the account `open`, and what each may not publish to. */
const denied: Record<string, string | string[]> = {
  noPull: "$JS.API.CONSUMER.MSG.NEXT.>",
  noIntake: "$JS.API.CONSUMER.MSG.NEXT.closed_intake.*",
  noExtras: ["$JS.API.STREAM.PURGE.>", "$JS.API.INFO"],
  noKeys: "*.key.>",
  noMeta: "*.meta.>",
  noCommands: ["*.cmd.>", "*.call.>"],
  noDelete: "$JS.API.STREAM.DELETE.>",
};

let port: number;
beforeAll(async () => {
  const login = (user: string, more = "") => `{ user: ${user}, password: secret, ${more} }`;
  const restricted = Object.entries(denied).map(([user, subject]) =>
    login(user, `permissions { publish { deny: ${JSON.stringify([subject].flat())} } }`),
  );
  const blocks = Object.entries(accounts).map(
    ([name, limits]) =>
      `${name} { users: [${[login(name), ...(name === "open" ? restricted : [])]}], ${limits} }`,
  );
  ({ port } = await startTestNats({
    // This `jetstream` block replaces the usual one.
    extraConfig: `jetstream {
      store_dir: "${tempFolder()}", max_file_store: 32GB
      limits { max_request_batch: 3, max_ack_pending: 1, duplicate_window: 1s }
    }
    accounts {\n${blocks.join("\n")}\n}`,
  }));
});

function setUp(user: string, more = {}) {
  const servers = `nats://${user}:secret@127.0.0.1:${port}`;
  const setup = deploymentOn(servers, { ...settings, ...more });
  return {
    ...setup,
    servers,
    streams: async () => listStreams(await setup.js()),
    warnings: () => setup.logged.flatMap(({ level, cause }) => (level === "info" ? [] : [cause])),
    provide: async (options = {}) =>
      provision(await setup.js(), setup.masterKey, [{ name: "notes", placement: "tenant" }], options),
  };
}

type Setup = ReturnType<typeof setUp>;

const refused = (message: RegExp, code = "nats_refused") => ({
  code,
  message: expect.stringMatching(message),
});
/** The account has no limit, but the server cannot reserve more than two such queues. */
const tooLarge = { queueBytes: 12 * 1024 * mib };
const neverFits = { queueBytes: 64 * 1024 * mib };

/** Finishes a first start as the first release does, which knows nothing of the founders register. */
async function finishAsReleased(setup: Setup) {
  const js = await setup.js();
  const { deployment, seq } = await findDeployment(js);
  await new Keyring(js, setup.masterKey).hostKeys(deployment);
  await writeDeployment(js, { ...deployment, groups: { notes: "tenant" } }, seq);
}

/** Joins a first start, and does nothing more. */
async function joinFirstStart(setup: Setup) {
  const js = await setup.js();
  const founding = new Founding(js);
  await founding.join(rootStreams(js.names), (await setUp("open").provide()).deployment);
  return founding;
}

/** Creates a key on the queued lane and revokes it, with a follower that must see both. */
async function expectToServe(setup: Setup, login = {}) {
  const latch = await setup.client({ lane: "queued", ...login });
  const keys = await latch.follow(apiKeyIndex);
  const { id, secret } = await latch.apiKeys.create({ name: "ci", scopes: [] }, { until: "everywhere" });
  expect(keys.verify(secret).valid).toBe(true);
  await latch.apiKeys.revoke(id, { until: "everywhere" });
  expect(keys.verify(secret)).toMatchObject({ reason: "revoked" });
}

describe("a first start that fails leaves nothing behind", () => {
  test.each<[string, object, object]>([
    ["streams", {}, refused(/needs \d+ more streams, and max_streams is 10 with 0 in use.*compact/)],
    ["file", {}, refused(/reserves \d+ MiB, and max_file leaves 200 MiB.*--queue-bytes/)],
    ["perStream", {}, refused(/holds 128 MiB, and disk_max_stream_bytes is 32 MiB.*--queue-bytes/)],
    ["subscriptions", {}, refused(/max_subscriptions; raise it to \d+/)],
    ["payload", {}, refused(/max_payload is 65536/)],
    ["open", tooLarge, refused(/max_file_store.*--queue-bytes/)],
    ["open", { region: "mars" }, refused(/no region "mars"/, "invalid_option")],
    ["open", { streamBytes: 1 }, refused(/streamBytes/, "invalid_option")],
    ["noKeys", {}, refused(/no permission for .*\.key\./, "forbidden")],
    ["noMeta", {}, refused(/no permission for .*\.meta\./, "forbidden")],
  ])("as %s with %o", async (user, options, error) => {
    const setup = setUp(user);
    await expect(setup.host(options)).rejects.toMatchObject(error);
    expect(await setup.streams()).toEqual([]);
  });

  test("in an account without JetStream", async () => {
    await expect(setUp("plain").host()).rejects.toMatchObject({ code: "no_jetstream" });
  });

  test("when several hosts fail at once, and the next start may choose another layout", async () => {
    const setup = setUp("open");
    const results = await Promise.allSettled([1, 2, 3].map(() => setup.provide(neverFits)));
    expect(results).toMatchObject(Array(3).fill({ reason: refused(/max_file_store/) }));
    expect(await setup.streams()).toEqual([]);
    expect((await setup.provide({ layout: { regions: ["weur"] } })).deployment.layout.regions).toEqual([
      "weur",
    ]);
  });
});

describe("a start that fails removes nothing", () => {
  test("of a host that is founding at the same time", async () => {
    const setup = setUp("open");
    const js = await setup.js();
    await joinFirstStart(setup);
    await expect(setup.provide(neverFits)).rejects.toMatchObject({ code: "nats_refused" });
    const { deployment } = await findDeployment(js);
    expect((await setup.provide()).deployment.log).toBe(deployment.log);
  });

  test("of an existing deployment, or of an earlier release's first start", async () => {
    const setup = setUp("open");
    const js = await setup.js();
    await setup.provide();
    const before = await setup.streams();
    const otherLayout = { layout: { regions: ["mars"] } };
    await expect(setup.provide(otherLayout)).rejects.toMatchObject(
      refused(/first start$/, "layout_mismatch"),
    );
    const { deployment, seq } = await findDeployment(js);
    await writeDeployment(js, { ...deployment, groups: {} }, seq);
    await js.purge(js.names.register("meta", "founders"));
    const wayOut = new RegExp(
      `unfinished first start.*holds no data.*delete the streams ${setup.namespace}_`,
    );
    await expect(setup.provide(otherLayout)).rejects.toMatchObject(refused(wayOut, "layout_mismatch"));
    await js.manager.streams.delete(js.names.intake().stream);
    await expect(setup.provide(neverFits)).rejects.toMatchObject(refused(wayOut));
    expect(await setup.streams()).toEqual(before.filter((name) => name !== js.names.intake().stream));
  });

  test("of a meta stream that it did not create", async () => {
    const setup = setUp("noMeta");
    const js = await setup.js();
    await ensureStreams(js, rootStreams(js.names), 1);
    await expect(setup.provide()).rejects.toMatchObject({ code: "forbidden" });
    expect(await setup.streams()).toHaveLength(2);
  });

  test("of a host that ignores the founders register and finishes first", async () => {
    const setup = setUp("open");
    const js = await setup.js();
    const publish = js.publish.bind(js);
    vi.spyOn(js, "publish").mockImplementation(async (subject, data, headers) => {
      const seq = await publish(subject, data, headers);
      if (String(data).includes('"hosts":[]')) await finishAsReleased(setup);
      return seq;
    });
    await expect(setup.provide(neverFits)).rejects.toMatchObject({ code: "nats_refused" });
    expect((await findDeployment(js))?.deployment.groups).toEqual({ notes: "tenant" });
  });

  test.each<[string, (setup: Setup) => Promise<unknown>]>([
    [
      "that has received a message",
      async ({ js, names }) => (await js()).publish(names.lease("a", "b").subject, ""),
    ],
    [
      "of a deployment that replaced its streams while it was paused",
      async (setup) => {
        for (const name of await setup.streams()) await removeStream(await setup.js(), name);
        await setup.provide();
      },
    ],
  ])("%s", async (_, interfere) => {
    const setup = setUp("open");
    const js = await setup.js();
    const remove = js.manager.streams.delete.bind(js.manager.streams);
    vi.spyOn(js.manager.streams, "delete").mockImplementationOnce(async (name) => {
      await remove(name);
      await interfere(setup);
      return true;
    });
    await expect(setup.provide(neverFits)).rejects.toMatchObject({ code: "nats_refused" });
    expect(await setup.streams()).toContain(js.names.lease().stream);
    expect((await setup.provide()).deployment.groups).toEqual({ notes: "tenant" });
  });

  test("if it may not delete streams, and the next start continues", async () => {
    const setup = setUp("noDelete");
    await expect(setup.provide(neverFits)).rejects.toMatchObject(
      refused(/max_file_store.*streams of this failed start remain.*STREAM.DELETE/),
    );
    expect((await setup.provide()).deployment.groups).toEqual({ notes: "tenant" });
  });
});

test("a host that ignores the founders register cannot finish a first start that is being removed", async () => {
  const setup = setUp("open");
  const js = await setup.js();
  const remove = js.manager.streams.delete.bind(js.manager.streams);
  let outcome: string;
  vi.spyOn(js.manager.streams, "delete").mockImplementationOnce(async (name) => {
    outcome = await finishAsReleased(setup).then(
      () => "finished",
      () => "refused",
    );
    return remove(name);
  });
  await expect(setup.provide(neverFits)).rejects.toMatchObject({ code: "nats_refused" });
  expect([outcome, await setup.streams()]).toEqual(["refused", []]);
});

test("the reserved space that an early 2.11 server reports for unlimited streams counts as none", async () => {
  const setup = setUp("file");
  const { manager } = await setup.js();
  const account = { ...(await manager.getAccountInfo()), reserved_storage: 2 ** 64 };
  vi.spyOn(manager, "getAccountInfo").mockResolvedValue(account);
  expect(checkLimits(account, [])).toEqual([]);
  expect((await setup.provide({ queueBytes: mib })).deployment.groups).toEqual({ notes: "tenant" });
});

test("a client warns once that its followers poll, and not of refusals that its calls return", async () => {
  const warn = vi.spyOn(process, "emitWarning").mockImplementation(() => {});
  cleanUp(() => warn.mockRestore());
  const open = setUp("open", { queueBytes: 1 });
  await open.host();
  const forbidden = await setUp("noCommands", { namespace: open.namespace }).client();
  await expect(put(forbidden, "note", "n", "text")).rejects.toMatchObject({ code: "forbidden" });
  const command = { actor: "note", key: "n", command: "put", data: { text: "text" } };
  await expect((await open.client()).enqueue(command)).rejects.toMatchObject({ code: "overloaded" });
  expect(warn).not.toHaveBeenCalled();

  const setup = setUp("consumers");
  await (await setup.host()).stop();
  const latch = await setup.client();
  for (const _ of [1, 2, 3]) await latch.follow(apiKeyIndex);
  expect(warn.mock.calls).toEqual([[expect.stringMatching(/polling.*max_consumers/), "LatchlogWarning"]]);
});

test("a host waits while another removes a failed start, and then founds the deployment", async () => {
  const setup = setUp("open");
  const js = await setup.js();
  const founding = await joinFirstStart(setup);
  const remove = js.manager.streams.delete.bind(js.manager.streams);
  let next: ReturnType<Setup["provide"]>;
  vi.spyOn(js.manager.streams, "delete").mockImplementationOnce(async (name) => {
    const last = vi.spyOn(js, "last");
    next = setup.provide();
    const lookups = () => last.mock.calls.filter(([{ subject }]) => subject.endsWith("founders"));
    await expect.poll(() => lookups().length).toBeGreaterThan(4);
    expect(await setup.streams()).toHaveLength(1);
    return remove(name);
  });
  await founding.abandon(new Error("failed"));
  expect((await next).deployment.groups).toEqual({ notes: "tenant" });
});

test.each<[string, object]>([
  ["harmless", {}],
  ["perStream", { queueBytes: 8 * mib }],
])("a host serves as %s with %o, on a server with max_request_batch", async (user, options) => {
  const setup = setUp(user);
  const host = await setup.host(options);
  await expectToServe(setup);
  expect([host.trouble(), ...setup.warnings()]).toEqual([undefined]);
});

test("a host that restarts while followers hold every consumer serves, and logs that it polls", async () => {
  const setup = setUp("consumers");
  await (await setup.host()).stop();
  await (await setup.client()).follow(apiKeyIndex);
  const host = await setup.host();
  await expectToServe(setup);
  expect(host.trouble()).toBeUndefined();
  expect(setup.warnings()).toContainEqual(
    expect.stringMatching(/log_1_access_enam is read by polling.*max_consumers/),
  );
});

test("with max_bytes_required, a full log keeps every commit, and streamBytes enlarges it", async () => {
  const setup = setUp("required", { queueBytes: mib });
  const host = await setup.host({ streamBytes: 2 * mib });
  const [js, latch, [log]] = [await setup.js(), await setup.client(), await setup.logsOf("notes")];
  const text = "x".repeat(200_000);
  const puts = Promise.all(Array.from({ length: 12 }, (_, key) => put(latch, "note", `n${key}`, text)));
  await expect.poll(setup.warnings).toContainEqual(expect.stringMatching(/maximum bytes exceeded/));
  await expect.poll(host.trouble).toMatch(new RegExp(`${log.location.stream} is full.*--stream-bytes`));
  await setup.host({ streamBytes: 8 * mib });
  expect(await puts).toMatchObject(Array(12).fill({ ok: true }));
  await host.stop();
  await setup.host({ streamBytes: 2 * mib });
  expect(await js.info(log.location.stream)).toMatchObject({
    config: { max_bytes: 8 * mib },
    state: { first_seq: 1 },
  });

  const file = join(tempFolder(), "backup");
  await backUp(js, file);
  const [target, { masterKey, servers }] = [setUp("required"), setup];
  await restore(file, {
    into: { nats: { servers } },
    namespace: target.namespace,
    masterKey,
    queueBytes: mib,
  });
  await target.host({ masterKey });
  expect(await get(await target.client(), "note", "n11")).toBe(text);
});

test("a reader that polls does not resume a recreated stream at the old sequence", async () => {
  const setup = setUp("consumers");
  const js = await setup.js();
  await setup.provide();
  const location = js.names.intake("caller");
  await js.publish(location.subject, "old");
  const [first, polling] = [1, 2].map(() => new StreamReader(js, location, 0));
  for (const reader of [first, polling]) {
    cleanUp(() => reader.close());
    expect(await reader.next()).toMatchObject([{ seq: 1 }]);
  }
  await js.manager.streams.delete(location.stream);
  await setup.provide();
  for (const text of ["new", "newer"]) await js.publish(location.subject, text);
  await expect(polling.next()).rejects.toMatchObject({ code: "stream_replaced" });
});

describe("a missing permission is named", () => {
  test("when a host cannot serve anything without it", async () => {
    // An empty log needs no pull, so the start can finish before NATS's refusal arrives. Health then names it.
    const problem = await setUp("noPull")
      .host()
      .then(
        ({ trouble }) => trouble,
        (error) => () => error.message,
      );
    await expect.poll(problem).toMatch(/no permission for .*CONSUMER.MSG.NEXT/);
  });

  test("in health, when some commands are not served", async () => {
    const host = await setUp("noIntake", { namespace: "closed" }).host();
    await expect.poll(host.trouble).toMatch(/no permission for .*NEXT.closed_intake/);
  });

  test("in the log, when the host can serve without it", async () => {
    const setup = setUp("noExtras");
    await setup.host();
    await expectToServe(setup);
    await expect.poll(setup.warnings).toContainEqual(expect.stringContaining("STREAM.PURGE"));
  });
});

test("an account with tiers is checked against the tier for the deployment's replicas", async () => {
  const R1 = { disk_storage: 200 * mib, streams: -1, consumer: -1, max_bytes_required: true };
  const { extraConfig, creds } = tieredAccount({ R1 });
  const { url } = await startTestNats({ extraConfig });
  const credsFile = join(tempFolder(), "user.creds");
  writeFileSync(credsFile, creds);
  const setup = deploymentOn(url, settings);
  const start = (options = {}) => setup.host({ nats: { servers: url, credsFile }, ...options });
  await expect(start({ replicas: 3 })).rejects.toMatchObject(refused(/no tier R3, only R1.*--replicas/));
  await expect(start()).rejects.toMatchObject(refused(/max_file leaves 200 MiB/));
  await start({ queueBytes: mib });
  await expectToServe(setup, { credsFile });
});
