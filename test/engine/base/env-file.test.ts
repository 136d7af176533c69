import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { readEnvFile } from "../../../src/engine/base/env-file.js";
import { tempFolder } from "../../support/nats/servers.js";

function read(content) {
  const path = join(tempFolder(), "env");
  writeFileSync(path, content);
  return readEnvFile(path);
}

const clean = "CALLER=admin\nPASSWORD=pä#ss=1\n";

test.each([
  ["as written", clean],
  ["with a byte-order mark", `\uFEFF${clean}`],
  ["with two of them", `\uFEFF\uFEFF${clean}`],
  ["in UTF-16LE", Buffer.from(`\uFEFF${clean}`, "utf16le")],
  ["in UTF-16BE", Buffer.from(`\uFEFF${clean}`, "utf16le").swap16()],
  ["in UTF-16 with no mark", Buffer.from(clean, "utf16le")],
  ["with CRLF", clean.replaceAll("\n", "\r\n")],
  ["with CR", clean.replaceAll("\n", "\r")],
  ["with no last newline", clean.trim()],
  ["with comments and padding", "\n  # note\n\tCALLER = admin\u00a0 # who\n\nPASSWORD=pä#ss=1\t\n"],
  ["as a shell script", "export CALLER='admin'\nexport PASSWORD=\"pä#ss=1\"\n"],
  ["with lower-case and repeated names", "CALLER=old\ncaller=admin\nPassword=pä#ss=1\n"],
])("reads a file %s", (_, content) => {
  expect(read(content)).toEqual({ CALLER: "admin", PASSWORD: "pä#ss=1" });
});

test("variables and command substitutions are not expanded", () => {
  expect(read('A=$HOME\nB="$(id) \\"x\\""\nC=\n')).toEqual({ A: "$HOME", B: '$(id) "x"', C: "" });
});

test.each([
  ["A=1\r\nhunter2\r\n", /Line 2 .* not NAME=value/],
  ['A=1\nB="hunter2\n', /Line 2 .* unclosed/],
  ["A=“hunter2”\n", /Line 1 .* curly/],
  ["A='hunter2'x\n", /Line 1 .* after the closing quote/],
  [Buffer.from("A=1\nB=hunter2ä\n", "latin1"), /UTF-8 at line 2/],
  ["A=hunter2\0", /NUL/],
])("the error for %j names the problem without revealing the value", (content, message) => {
  expect(() => read(content)).toThrow(message);
  expect(() => read(content)).not.toThrow("hunter2");
});

test("reads a file at the size limit, and refuses one over it", () => {
  const value = "x ".repeat(512 * 1024 - 2);
  expect(read(`A=${value}yz`).A).toBe(`${value}yz`);
  expect(() => read(`A=${value}yz\n`)).toThrow("over 1048576 bytes");
});

test("a missing file and an unreadable file have different error codes", () => {
  const folder = tempFolder();
  expect(() => readEnvFile(join(folder, "env"))).toThrow(
    expect.objectContaining({ code: "env_file_missing" }),
  );
  expect(() => readEnvFile(folder)).toThrow(expect.objectContaining({ code: "env_file_unreadable" }));
});
