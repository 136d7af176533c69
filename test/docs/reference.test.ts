import { existsSync, readdirSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, test } from "vitest";
import { hostClock, minuteMs, notesOn, plainClient, write } from "../engine/host/fixtures.js";
import { docPages, readPage } from "../support/docs.js";
import { errorCodes } from "../support/error-codes.js";
import { allLimits } from "../support/limits.js";
import { startTestNats } from "../support/nats/servers.js";
import { verifyLog } from "./verify-log.js";

const root = join(import.meta.dirname, "../..");
const read = (path: string) => readFileSync(join(root, path), "utf8");
const rowsOf = (page: string) => [...readPage(page).matchAll(/^\| `(\w+)` \| ([^|]*) \|/gm)];

test("limits.md has every limit, with its value", () => {
  const timeUnits = { ms: 1, s: 1000, min: 60_000, h: 3_600_000, days: 86_400_000 };
  const units: Record<string, number> = { "": 1, KiB: 1024, MiB: 1024 ** 2, ...timeUnits };
  const stated = rowsOf("limits").map(([, name, value]) => {
    const [amount, unit = ""] = value.replaceAll(",", "").split(" ");
    return [name, (Number(amount) * units[unit]) / (name.endsWith("Seconds") ? 1000 : 1)];
  });
  expect(Object.fromEntries(stated)).toEqual(allLimits);
});

test("errors.md lists every error code in the source once, and no others", () => {
  const listed = rowsOf("errors").map(([, code]) => code);
  // Only hosts see `not_here`, so it is not among the codes that a release promises.
  expect(listed.toSorted()).toEqual([...errorCodes(), "not_here"].sort());
});

test("CONTRIBUTING.md lists every layer of the source, and no others", () => {
  const foldersIn = (path: string) =>
    readdirSync(join(root, path)).flatMap((name) => (name.includes(".") ? [] : `${path}/${name}`));
  const layers = [...foldersIn("src"), ...foldersIn("src/engine")].filter((path) => path !== "src/engine");
  expect(
    read("CONTRIBUTING.md")
      .match(/(?<=^\| `)src\/[\w/]+(?=` \|)/gm)
      .sort(),
  ).toEqual(layers.sort());
});

test("every repository file that the docs name exists", () => {
  const named = [
    "README.md",
    "CONTRIBUTING.md",
    "test/faults/README.md",
    "test/sim/README.md",
    ...docPages,
  ].flatMap(
    (page) => read(page).match(/(?<=`)(src|test|bench|scripts|infra|examples)\/[\w./-]+(?=`)/g) ?? [],
  );
  const inEngine = readPage("life-of-a-command").match(/(?<=`)(?!src)\w+\/[\w/-]+\.ts(?=`)/g);
  const paths = [...named, ...inEngine.map((path) => `src/engine/${path}`)];
  expect(paths.filter((path) => !existsSync(join(root, path)))).toEqual([]);
});

test("no page has the markers of a merge conflict", () => {
  const pages = ["README.md", "CONTRIBUTING.md", ...docPages];
  expect(pages.filter((page) => /^[<>]{7} /m.test(read(page)))).toEqual([]);
});

test("every link in the docs resolves to a file and heading, and the index lists every page", () => {
  const anchorsOf = (path: string) =>
    Array.from(read(path).matchAll(/^#+ (.*)/gm), ([, heading]) =>
      heading
        .toLowerCase()
        .replace(/[^\w -]/g, "")
        .replaceAll(" ", "-"),
    );
  const links = ["README.md", "CONTRIBUTING.md", ...docPages].flatMap((page) =>
    Array.from(read(page).matchAll(/\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)/g), ([, file, anchor]) => ({
      page,
      path: file ? join(dirname(page), file) : page,
      anchor,
    })),
  );
  const index = "docs/README.md";
  const resolves = ({ path, anchor }) =>
    existsSync(join(root, path)) && (!anchor || anchorsOf(path).includes(anchor));
  expect(links.filter((link) => !resolves(link))).toEqual([]);
  expect(
    docPages.filter(
      (page) => page !== index && !links.some((link) => link.page === index && link.path === page),
    ),
  ).toEqual([]);
});

test.each([
  ["actors", ["invitation.ts", "actors.test.ts"]],
  ["stored-format", ["verify-log.ts"]],
])("the code in %s.md is the code that the tests run", (page, files) => {
  const source = files.map((file) => read(`test/docs/${file}`)).join("\n");
  const snippets = Array.from(readPage(page).matchAll(/^```ts\n(.*?)^```/gms), ([, code]) => code);
  expect(snippets).not.toEqual([]);
  for (const snippet of snippets) expect(source).toContain(snippet);
});

test("a plain NATS client can verify a whole or trimmed log, and detects tampering", async () => {
  const clock = hostClock();
  const { url } = await startTestNats();
  const deployment = notesOn(url, { retention: { notes: 3600 } });
  const host = await deployment.host();
  const plain = await plainClient(url, deployment.namespace);
  const [[log], js] = [await deployment.logsOf("notes"), await deployment.js()];
  const keys = async () =>
    (await verifyLog(plain.nats, deployment.namespace, log.partition.name)).map(({ key }) => key);
  await plain.direct(write("a", "text"));
  expect(await keys()).toEqual(["a"]);
  await expect.poll(async () => (await log.last())?.marks.nextBase).toBeDefined();
  await plain.direct(write("b", "text"));
  clock.advance(61 * minuteMs);
  await expect.poll(async () => (await js.info(log.location.stream)).state.first_seq).toBe(3);
  await host.stop();
  expect(await keys()).toEqual(["b"]);

  const last = await js.last(log.location);
  if (!last) throw new Error("no commit");
  await js.manager.streams.deleteMessage(log.location.stream, last.seq);
  await js.publish(log.location.subject, `${last.data} `, last.headers);
  await expect(keys()).rejects.toThrow("bad signature");
  await js.manager.streams.deleteMessage(log.location.stream, 3);
  await expect(keys()).rejects.toThrow("broken chain");
});
