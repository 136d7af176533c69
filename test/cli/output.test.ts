import fc from "fast-check";
import { afterEach, expect, test, vi } from "vitest";
import { readable } from "../../src/cli/shared/logger.js";
import { fields, printable, table, toJson } from "../../src/cli/shared/output.js";
import { ProgressReporter } from "../../src/cli/shared/progress.js";

afterEach(() => {
  vi.useRealTimers();
  vi.unstubAllEnvs();
  vi.restoreAllMocks();
});

test("terminal escapes, line breaks and bidi controls are escaped", () => {
  expect(printable("a\x1b[2J\r\n\x9b\u202e\u2066\u2028")).toBe(
    String.raw`a\u001b[2J\u000d\u000a\u009b\u202e\u2066\u2028`,
  );
  expect(printable("Zoë 日本 👩‍💻")).toBe("Zoë 日本 👩‍💻");
});

test("JSON output round-trips, and contains no control characters", () => {
  const holds = (text: string) =>
    JSON.parse(toJson(text)) === text && !/[\p{Cc}\p{Bidi_C}]/u.test(toJson(text));
  const examples: [string][] = [["\x7f\u202e\u{e0041}\ud800"]];
  fc.assert(fc.property(fc.string({ unit: "binary" }), holds), { seed: 1, examples });
});

test("tables and fields line up, whatever a cell holds", () => {
  const rows = [{ name: "a\nb", uses: 0 }, { name: "c" }];
  expect(table(rows, { name: (row) => row.name, uses: (row) => row.uses })).toEqual([
    "NAME      USES",
    "a\\u000ab  0",
    "c         -",
  ]);
  expect(fields({ id: "k", scopes: ["a"], owner: undefined })).toEqual(["id      k", 'scopes  ["a"]']);
});

test("a log line for a terminal keeps its fields, escaped", () => {
  const line = JSON.stringify({ time: "T", level: "warn", pid: 1, msg: "trouble", cause: "\x1b[2J" });
  expect(readable(line)).toBe('T warn  trouble cause="\\u001b[2J"');
});

function progressOver(ms: number, isTTY: boolean) {
  vi.useFakeTimers();
  vi.stubEnv("TERM", "xterm");
  const written = [];
  vi.spyOn(process, "stderr", "get").mockReturnValue({ isTTY, write: (text) => written.push(text) } as never);
  const progress = new ProgressReporter({ json: false }, "replaying", "commits");
  vi.advanceTimersByTime(ms);
  progress.update(500, 2000);
  progress.update(501, 2000);
  progress.end();
  return written;
}

test("on a terminal, progress is shown as a bar that is cleared at the end", () => {
  expect(progressOver(200, true)).toEqual([
    "\rreplaying [######..................] 25% 500 of 2,000 commits\x1b[K",
    "\r\x1b[K",
  ]);
});

test("without a terminal, progress is shown as an occasional plain line", () => {
  expect(progressOver(200, false)).toEqual([]);
  expect(progressOver(6000, false)).toEqual(["replaying: 500 of 2,000 commits\n"]);
});
