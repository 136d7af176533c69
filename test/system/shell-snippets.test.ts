// The manual's shell snippets, run by bash as they are written, each page against a server of its own.

import { execFile } from "node:child_process";
import { randomBytes } from "node:crypto";
import { mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { promisify } from "node:util";
import type { Command } from "commander";
import { expect, test } from "vitest";
import { program } from "../../src/cli/program.js";
import { startTestServer } from "../../src/testing/index.js";
import { bin, root } from "../support/cli.js";
import { docPages } from "../support/docs.js";
import { cleanUp, tempFolder } from "../support/nats/servers.js";

/** These never end, reach other machines, or need the checkout. Their subcommands and flags are still checked. */
const notRun = /latchlog serve|^npm |--nats |--redis |^export \w+=\.\.\.|^curl -N/;
/**
 * These need a signed commit. commit-signing.test.ts creates one, and uses these lines to compute its digest.
 */
const needsCommit = /^digest=|"\$digest"/;

const invitations = join(root, "examples/invitation.ts");

/** Set-up for the files and state that each page assumes its reader has. */
const given: Record<string, string> = {
  "docs/guides/build/importing-keys.md": `printf 'key_hash,name\\n${randomBytes(32).toString("hex")},old\\n' > keys.csv`,
  "docs/guides/operate/audit.md": `
    latchlog send apiKey.create k-1 --data '{"hash": "${"0".repeat(64)}", "name": "ci", "scopes": []}'
    latchlog send version.next --tenant acme
    latchlog send dpopJti.record --data '{"clientId": "client-1", "jti": "jti-1", "ttlSeconds": 600}'
    latchlog audit anchor last.json`,
  "docs/reference/cli.md": `
    latchlog send apiKey.create k-1 --data '{"hash": "${"0".repeat(64)}", "name": "ci", "scopes": []}'
    echo '{"scopes": ["push"]}' > peer.json
    ln -s '${invitations}' actors.ts`,
  "docs/guides/build/commit-signing.md": `
    export GNUPGHOME=$PWD/gnupg; mkdir -m 700 gnupg; trap 'gpgconf --kill all' EXIT
    echo 'a passphrase' > passphrase.txt
    printf '%s\\n' batch disable-dirmngr 'pinentry-mode loopback' 'passphrase-file passphrase.txt' > gnupg/gpg.conf
    echo 's2k-count 65536' > gnupg/gpg-agent.conf
    ln -s '${join(root, "dist")}' dist`,
  "docs/guides/operate/backup.md": "cp .latchlog/master.key .",
  "docs/guides/operate/deploy.md": "mkdir infra",
};

const source = readdirSync(join(root, "src"), { recursive: true, encoding: "utf8" })
  .filter((path) => path.endsWith(".ts"))
  .map((path) => readFileSync(join(root, "src", path), "utf8"))
  .join("\n");

/** Stored-format strings that look like commands: signed text, file headers and key derivation labels. */
const labels = [
  "latchlog commit <hash>",
  "latchlog anchor <hash>",
  "latchlog audit archive",
  ...Array.from(source.matchAll(/\bsubkey\(\w+, "([^"]+)"/g), ([, purpose]) => `latchlog ${purpose}`),
];

const pages = ["README.md", ...docPages].map((page) => {
  const text = readFileSync(join(root, page), "utf8");
  const blocks = Array.from(text.matchAll(/^```sh\n(.*?)^```/gms), ([, code]) => code).join("");
  const lines = blocks.replace(/\\\n\s*/g, "").split("\n");
  const prose = text.replace(/^```.*?^```/gms, "");
  const spans = Array.from(prose.matchAll(/`([^`]*)`/g), ([, span]) => span.replace(/\s+/g, " "));
  const prompts = text.match(/(?<=^\$ ).*/gm) ?? [];
  const mentions = [...lines, ...prompts, ...spans.filter((span) => !labels.includes(span))];
  const run = lines.filter((line) => ![notRun, needsCommit, /^docker /].some((kind) => kind.test(line)));
  return { page, mentions, spans, script: run.join("\n").trim() };
});

/** The first word of a command line that the program would not know. */
function unknownIn(line: string): string | undefined {
  const [, rest] = /(?:^|[\s(])latchlog ([^|>#&]*)/.exec(line.replace(/'[^']*'|"[^"]*"/g, "text")) ?? [];
  let command: Command = program;
  for (const word of rest?.trim().split(/\s+/) ?? []) {
    if (word.startsWith("--")) {
      const flags = [...program.options, ...command.options].flatMap(({ short, long }) => [short, long]);
      if (![...flags, "--help"].includes(word)) return word;
    } else if (command.commands.length > 0 && /^[a-z]/.test(word)) {
      command = command.commands.find((each) => each.name() === word);
      if (!command) return word;
    }
  }
  return undefined;
}

test("every subcommand and flag that the manual names exists", () => {
  expect(["latchlog keys lst", "npx latchlog keys list --al"].map(unknownIn)).toEqual(["lst", "--al"]);
  expect(pages.flatMap(({ mentions }) => mentions.filter(unknownIn))).toEqual([]);
});

function flagsUnder({ options, commands }: Command): string[] {
  return [...options.flatMap(({ short, long }) => [short, long]), ...commands.flatMap(flagsUnder)];
}

test("every flag that the manual mentions on its own belongs to some subcommand", () => {
  const ofOtherPrograms = /^(nats-server|npm|gpg|git|gh|node) |npx vitest |^--export-secret-subkeys$/;
  const named = pages
    .flatMap(({ spans }) => spans.filter((span) => !ofOtherPrograms.test(span)))
    .flatMap((span) => span.match(/(?<![\w-])--[a-z][\w-]*/g) ?? []);
  const known = ["--help", ...flagsUnder(program)];
  expect(named).toContain("--ignore-column");
  expect(named.filter((flag) => !known.includes(flag))).toEqual([]);
});

// The tutorials start their own servers, and test/docs/tutorials.test.ts runs them.
test.for(pages.filter(({ page, script }) => script.includes("latchlog") && !page.includes("/tutorials/")))(
  "the commands in $page succeed",
  async ({ page, script }) => {
    const { invitation } = await import(invitations);
    const server = await startTestServer({ actors: [invitation] });
    cleanUp(server.stop);
    // Use a subfolder, because one page writes to the parent of its working folder.
    const cwd = join(tempFolder(), "here");
    mkdirSync(cwd);
    symlinkSync(server.dataDir, join(cwd, ".latchlog"));
    const lines = [
      "set -euxo pipefail",
      `latchlog() { '${process.execPath}' '${bin}' "$@" || exit; }`,
      'npx() { "$@"; }',
      given[page] ?? "",
      script
        .replaceAll("http://127.0.0.1:4280", server.httpUrl)
        .replaceAll(
          "public-key 4CEEB1E5A7FD15E1",
          'public-key "$(latchlog signing keys list --json | jq -r .keyId)"',
        )
        .replaceAll("curl ", "curl --fail "),
    ];
    writeFileSync(join(cwd, "page.sh"), lines.join("\n"));
    const run = promisify(execFile)("bash", ["page.sh"], { cwd, env: { PATH: process.env.PATH } });
    await expect(run).resolves.toBeDefined();
  },
);
