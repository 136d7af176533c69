import { once } from "node:events";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { IndexFile } from "../../dist/tools/audit/index/database.js";
import { findPage } from "../../dist/tools/audit/index/search.js";
import { type AuditPage, checkPageQuery } from "../../dist/tools/audit/read/page.js";
import { type Filter, matchesFilter } from "../../dist/tools/audit/read/record.js";
import { median, rotate, secondsOf } from "../harness/measure.js";
import { type Measurements, progress, type Section } from "../harness/section.js";
import type { Workspace } from "../harness/workspace.js";
import { casesFor, entryAt, pageLengths, sendLogins } from "./audit.log.js";
import { type AuditServer, caughtUp, cli, startAuditServer } from "./audit.server.js";

const peak = new URL("../harness/peak.js", import.meta.url).href;
const pagesPerRound = 6;
const sizeSql = "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size";

const readers = {
  replay: ["replay", "--json"],
  jsonl: ["export", "out", "--overwrite"],
  csv: ["export", "out", "--overwrite", "--format", "csv"],
  archive: ["export", "out", "--overwrite", "--format", "archive"],
};

export const audit: Section = {
  name: "audit",
  title: "The audit log, and one of ten times the entries",
  columns: {
    small: "a tenth",
    large: "all",
    ratio: "×",
    smallSqlite: "in SQLite: a tenth",
    largeSqlite: "all",
    sqliteRatio: "×",
  },
  rows: {
    entries: "Entries",
    ...Object.fromEntries(Object.entries(casesFor([])).map(([name, { title }]) => [name, `${title}, ms`])),
    worst: "The page that grows most",
    indexing: "Building the index, entries/s",
    bytes: "Its bytes per entry",
    replay: "replay, peak MiB",
    jsonl: "export as JSON Lines, peak MiB",
    csv: "export as CSV, peak MiB",
    archive: "export as an archive, peak MiB",
  },

  async run({ keys: size, rounds }, workspace) {
    const servers: AuditServer[] = [];
    const samples: Record<string, number[]> = {};
    const record = (row: string, value: number): void => {
      samples[row] = [...(samples[row] ?? []), value];
    };
    for (const entries of [Math.round(size / 10), size]) {
      progress(`${entries} entries`);
      const server = await startAuditServer(workspace.nest(String(entries)), entries);
      await sendLogins(server.latch, 0, entries, entries);
      record("entries", entries);
      record("indexing", entries / (await secondsOf(() => caughtUp(server))));
      record("bytes", Number((await fileOf(server)).first(sizeSql)) / entries);
      servers.push(server);
    }
    progress("pages");
    const pages = await timePages(servers, rounds);
    for (const [name, args] of Object.entries(readers)) {
      progress(name);
      for (const server of servers) record(name, await peakMiB(workspace, server, args));
    }
    const rows = Object.entries(samples).map(([row, [small = 0, large = 0]]) => [
      row,
      { small, large, ratio: large / small },
    ]);
    const { entries, ...rest } = Object.fromEntries(rows);
    return { figures: { entries, ...pages, ...rest } };
  },
};

async function fileOf({ dataDir, latch }: AuditServer): Promise<IndexFile> {
  return new IndexFile(join(dataDir, "audit"), (await latch.status()).log);
}

/** Times each page over HTTP, and also directly in SQLite, where fixed overhead cannot hide growth. */
async function timePages(servers: AuditServer[], rounds: number): Promise<Measurements["figures"]> {
  const subjects = await Promise.all(
    servers.map(async (server) => {
      const at = async (share: number) =>
        (await server.get({ correlationId: `request-${Math.round(server.size * share)}` })).items[0];
      const [early, middle] = [await at(0.1), await at(0.5)];
      const file = await fileOf(server);
      return {
        server,
        file,
        lengths: await pageLengths(server.size),
        cases: casesFor([early?.time ?? 0, middle?.time ?? 0]),
      };
    }),
  );
  const figures: Measurements["figures"] = {};
  for (const name of Object.keys(casesFor([]))) {
    const runs = subjects.map(({ server, file, lengths, cases }) => {
      const [http, sqlite]: [number[], number[]] = [[], []];
      return { server, file, length: lengths.get(name), filter: cases[name]?.filter ?? {}, http, sqlite };
    });
    for (const { server, filter, length } of runs) {
      assertPageIsCorrect(await server.get(filter), filter, server.size, length);
    }
    for (let round = 0; round < rounds * pagesPerRound; round++) {
      for (const { server, file, filter, http, sqlite } of rotate(runs, round)) {
        http.push(1000 * (await secondsOf(() => server.get(filter))));
        sqlite.push(1000 * (await secondsOf(async () => findPage(file, checkPageQuery(filter)))));
      }
    }
    const [small = 0, large = 0] = runs.map(({ http }) => median(http));
    const [smallSqlite = 0, largeSqlite = 0] = runs.map(({ sqlite }) => median(sqlite));
    const ratios = { ratio: large / small, sqliteRatio: largeSqlite / smallSqlite };
    figures[name] = { small, large, smallSqlite, largeSqlite, ...ratios };
  }
  const maxOf = (column: string): number =>
    Math.max(...Object.values(figures).map((row) => row[column] ?? 0));
  return { ...figures, worst: { ratio: maxOf("ratio"), sqliteRatio: maxOf("sqliteRatio") } };
}

/** Checks that the page has the expected length, and that every entry matches the filter. */
function assertPageIsCorrect(
  { items: entries }: AuditPage,
  filter: Filter,
  size: number,
  length: number | undefined,
): void {
  const allPass = entries.every(({ correlationId, time }) =>
    matchesFilter({ ...entryAt(Number(correlationId?.slice("request-".length)), size), time }, filter),
  );
  // Commit times are not known here, so a time range only has to return some entries.
  if (allPass && (filter.until === undefined ? entries.length === length : entries.length > 0)) return;
  throw new Error(
    `${JSON.stringify(filter)} gave ${entries.length} entries, where ${length} others were due.`,
  );
}

async function peakMiB(workspace: Workspace, { dataDir }: AuditServer, args: string[]): Promise<number> {
  const child = workspace.spawn(
    process.execPath,
    ["--import", peak, cli, "audit", ...args, "--data-dir", dataDir],
    {
      stdio: ["ignore", "ignore", "inherit", "pipe"],
    },
  );
  const [, , , report] = child.stdio;
  if (!(report && "read" in report)) throw new Error("The command has no fourth descriptor.");
  const [kib, [code]] = await Promise.all([text(report), once(child, "close")]);
  if (code !== 0) throw new Error(`audit ${args.join(" ")} ended with ${code}.`);
  return Number(kib) / 1024;
}
