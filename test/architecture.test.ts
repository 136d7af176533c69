// The rules on who may import what. CONTRIBUTING.md explains them.
import { join, posix } from "node:path";
import { describe, expect, test } from "vitest";
import { type ImportGraph, importGraph, readSources } from "./support/imports.js";

const engine = "base model routing state nats log keyring provision protocol disk follower client host";

/** Lowest first. A file may import its own layer and those before it. */
const layers = [
  ...engine.split(" ").map((folder) => `engine/${folder}/`),
  ..."events/ signing/ actors/ projections/ client/ adapters/ tools/ index.ts server/ testing/ cli/".split(
    " ",
  ),
];

const pureLayers = [
  "engine/model/",
  "engine/routing/",
  "engine/state/",
  "events/",
  "actors/",
  "projections/",
];
const freeOfIo = [
  "zod",
  "xstate",
  "sorted-btree",
  "lru-cache",
  "jose",
  "node:crypto",
  "node:buffer",
  "node:util",
];
const serverCode = [
  "engine/host/",
  "server/",
  "cli/",
  "tools/embedded/",
  "hono",
  "@hono/",
  "pino",
  "commander",
  "openpgp",
];
const maxFilesInFolder = 16;

/** What the engine must take from its `Runtime`. */
const ambient =
  /\bDate\.now\b|new Date\(\)|\bperformance\.now\b|\bMath\.random\b|\brandom(UUID|Int)\b|(?<![.\w])(set(Timeout|Interval|Immediate))\(|node:timers|\bsystemRuntime\b/;
/** The runtime itself, and the code that adapts the real NATS client and the real disk. */
const mayUseAmbient = [
  "engine/base/runtime.ts",
  "engine/base/system-runtime.ts",
  "engine/nats/connection/connect.ts",
  "engine/disk/",
];

const isUnder = (prefixes: readonly string[]) => (path: string) =>
  prefixes.some((prefix) => path.startsWith(prefix));
const layerOf = (file: string) => layers.findIndex((layer) => file.startsWith(layer));
const toolOf = (file: string) => /^tools\/([\w-]+)\//.exec(file)?.[1];
const describeEdge = ({ file, target }) => `${file} -> ${target}`;

function edges(graph: ImportGraph) {
  return [...graph].flatMap(([file, imports]) => imports.map((edge) => ({ ...edge, file })));
}

/** Everything that can be reached from `start` in one step or more. */
function reachable(start: string, next: (from: string) => string[]): string[] {
  const reached = new Set(next(start));
  for (const from of reached) for (const to of next(from)) reached.add(to);
  return [...reached];
}

const importsIn = (graph: ImportGraph) => (file: string) =>
  (graph.get(file) ?? []).map(({ target }) => target);

/** Like `importsIn`, without the imports that the compiler erases. */
const loadsIn = (graph: ImportGraph) => (file: string) =>
  (graph.get(file) ?? []).flatMap(({ target, typeOnly }) => (typeOnly ? [] : target));

const rules = {
  "is in a known layer": (graph: ImportGraph) => [...graph.keys()].filter((file) => layerOf(file) === -1),

  "imports only its own and lower layers": (graph: ImportGraph) =>
    edges(graph)
      .filter(({ local, file, target }) =>
        local ? layerOf(target) > layerOf(file) : /^latchlog\b/.test(target),
      )
      .map(describeEdge),

  "imports no other tool": (graph: ImportGraph) =>
    edges(graph)
      .filter(({ file, target }) => toolOf(file) && toolOf(target) && toolOf(file) !== toolOf(target))
      .map(describeEdge),

  "is in no import cycle": (graph: ImportGraph) =>
    [...graph.keys()].filter((file) => reachable(file, importsIn(graph)).includes(file)),

  "loads no I/O, if its layer is pure": (graph: ImportGraph) => {
    // Prepare steps load `signing` when they first run.
    const loads = (file: string) => (file.startsWith("signing/") ? [] : loadsIn(graph)(file));
    return [...graph.keys()].filter(isUnder(pureLayers)).flatMap((file) =>
      reachable(file, loads)
        .filter((target) => !target.endsWith(".ts") && !freeOfIo.includes(target))
        .map((target) => describeEdge({ file, target })),
    );
  },

  "loads no server code, if `latchlog` loads it": (graph: ImportGraph) => {
    const loads = (file: string) => (file.startsWith("signing/") ? [] : loadsIn(graph)(file));
    return reachable("index.ts", loads).filter(isUnder(serverCode));
  },

  [`is in a folder of at most ${maxFilesInFolder} files`]: (graph: ImportGraph) => {
    const folders = [...graph.keys()].map((file) => posix.dirname(file));
    return [...new Set(folders)].filter(
      (folder) => folders.filter((each) => each === folder).length > maxFilesInFolder,
    );
  },
};

describe("every source file", () => {
  const sources = readSources(join(import.meta.dirname, "../src"));
  const graph = importGraph(sources);

  test("was read, and its imports were followed", () => {
    const local = edges(graph).filter((edge) => edge.local);
    expect(local.length).toBeGreaterThan(graph.size);
    expect(local.filter(({ target }) => !graph.has(target)).map(describeEdge)).toEqual([]);
  });

  test.each(Object.keys(rules))("%s", (rule) => expect(rules[rule](graph)).toEqual([]));

  test("takes time and randomness from the runtime, if it is in the engine", () => {
    const engineFiles = Object.keys(sources).filter((file) => file.startsWith("engine/"));
    const users = engineFiles.filter((file) => ambient.test(sources[file]));
    expect(users).toContain("engine/base/system-runtime.ts");
    // `JetStream.connect` chooses the system's runtime unless it is given another.
    expect(users.filter((file) => !isUnder(mayUseAmbient)(file))).toEqual(["engine/nats/jetstream.ts"]);
  });
});

describe("the rules catch", () => {
  const broken = (sources: Record<string, string>) =>
    Object.keys(rules).filter((rule) => rules[rule](importGraph(sources)).length > 0);

  test.each([
    'import { a } from "../../actors/a.js";',
    'import type {\n  A,\n} from "../../actors/a.js";',
    'import "../log/../../actors/a.js";',
    'export * from "../../actors/a.js";',
    'export { a } from "../../actors/a.js";',
    'const load = () => import("../../actors/a.js");',
    'type A = import("../../actors/a.js").A;',
    'import "latchlog/server";',
  ])("an engine that knows an actor by %j", (text) => {
    expect(broken({ "engine/host/a.ts": text })).toEqual(["imports only its own and lower layers"]);
  });

  test.each([
    ["is in a known layer", { "utils/a.ts": "" }],
    ["imports no other tool", { "tools/audit/a.ts": 'import "../backup/a.js";' }],
    [
      "is in no import cycle",
      { "cli/a.ts": 'import "./b.js";', "cli/b.ts": 'import type { A } from "./a.js";' },
    ],
    [
      "loads no I/O",
      { "engine/state/a.ts": 'import "../base/a.js";', "engine/base/a.ts": 'import "node:fs";' },
    ],
    [
      "loads no server code",
      { "index.ts": 'export * from "./tools/audit/a.js";', "tools/audit/a.ts": 'import "hono/cors";' },
    ],
    ["is in a folder", Object.fromEntries(Array.from({ length: 17 }, (_, n) => [`cli/${n}.ts`, ""]))],
  ])("a file that breaks: %s", (rule, sources) => {
    expect(broken(sources)).toEqual([expect.stringContaining(rule)]);
  });
});
