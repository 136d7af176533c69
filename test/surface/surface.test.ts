// Everything in surface.txt is public API. After adding to the API, run: npm test -- test/surface --update
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { NatsConnectionImpl } from "@nats-io/transport-node";
import type { Command } from "commander";
import { expect, test, vi } from "vitest";
import manifest from "../../package.json" with { type: "json" };
import { builtInActors } from "../../src/actors/index.js";
import { program } from "../../src/cli/program.js";
import { openConnection } from "../../src/client/latch.js";
import { resolveSettings } from "../../src/engine/client/options.js";
import { apiKeyIndex } from "../../src/index.js";
import { invalid } from "../../src/projections/shared/verdict.js";
import { startTestServer } from "../../src/testing/index.js";
import { root } from "../support/cli.js";
import { errorCodes } from "../support/error-codes.js";
import { cleanUp } from "../support/nats/servers.js";
import { type Item, listing, listingOf, type Release, type Surface } from "./listing.js";

/** Only a release changes this, to the `wc -l` and `sha256sum` of the whole of surface.txt. */
const release: Release = {
  lines: 742,
  sha256: "4e270224de9b62c1000a222c49d6139734d92723be41a2fe29a7bbcf0011e4fa",
};

const named = (names: readonly string[]): Item[] => names.map((name) => ({ name }));

/** Reads the exports from the built declaration file, which also lists the types. */
function exportsIn(path: string): string[] {
  const text = readFileSync(join(root, path), "utf8");
  expect(text, "a listing cannot see through these").not.toMatch(/^export (\*|default)/m);
  const listed = [...text.matchAll(/^export (type )?\{(.*?)\}/gms)].flatMap(([, type = "", names]) =>
    names.split(",").flatMap((name) => (name.trim() ? type + name.trim().replace(/\w+ as /, "") : [])),
  );
  const declared = [...text.matchAll(/^export (?:declare )?(\w+) (\w+)/gm)].map(([, kind, name]) =>
    ["type", "interface"].includes(kind) ? `type ${name}` : name,
  );
  return [...listed, ...declared];
}

function methodsOf(holder: unknown, path: string): string[] {
  if (typeof holder !== "object") return [path];
  const prototype = Object.getPrototypeOf(holder);
  const inherited = prototype === Object.prototype ? [] : Object.getOwnPropertyNames(prototype);
  return [...Object.keys(holder), ...inherited.filter((name) => name !== "constructor")].flatMap((name) =>
    methodsOf(holder[name], `${path}.${name}`),
  );
}

/** Lists each subcommand's usage. The shared connection flags are listed once, as `(connection)`. */
function usagesOf(command: Command, name: string): Item[] {
  const inline = command.options.filter(
    ({ helpGroupHeading }) => !helpGroupHeading?.startsWith("Connection"),
  );
  const shared = command.options.filter((option) => !inline.includes(option));
  const parts = [
    ...command.registeredArguments.map((each) => (each.required ? `<${each.name()}>` : `[${each.name()}]`)),
    ...(shared.length > 0 ? ["(connection)"] : []),
    ...inline.flatMap(({ short, long }) => [short ?? [], long].flat()).sort(),
  ];
  return [
    ...(command.commands.length > 0 && command.parent ? [] : [{ name, parts }]),
    ...named(shared.map(({ long }) => `(connection) ${long}`)),
    ...command.commands.flatMap((each) => usagesOf(each, `${name} ${each.name()}`)),
  ];
}

async function routesAt(url: string): Promise<Item[]> {
  const { paths } = await (await fetch(`${url}/openapi.json`)).json();
  return Object.entries(paths).flatMap(([path, methods]) =>
    Object.entries(methods).map(([method, { parameters = [] }]) => ({
      name: `${path} ${method.toUpperCase()}`,
      parts: parameters.flatMap((each) => (each.in === "query" ? `?${each.name}` : [])).sort(),
    })),
  );
}

function commandsOf({ name, commands }): Item[] {
  return Object.entries(commands).flatMap(([command, { internal, input }]) =>
    internal ? [] : { name: `${name}.${command}`, parts: Object.keys(input.shape ?? {}).sort() },
  );
}

async function storedSubjects(dataDir: string): Promise<string[]> {
  const connection = await openConnection(resolveSettings({ dataDir }));
  cleanUp(() => connection.close());
  const subjects: string[] = [];
  for await (const { config } of connection.js.manager.streams.list()) subjects.push(...config.subjects);
  return subjects;
}

/** Replaces variable subject tokens with placeholders. Inboxes and host-to-host subjects are left out. */
function patternsOf(subjects: readonly string[]): string[] {
  return subjects
    .filter((subject) => /^latchlog\.(?!hosts\.)/.test(subject))
    .map((subject) =>
      subject
        .replace(/\.\d+(\.[\w-]+)?\.>$/, ".<partition>.*")
        .replace(/\.\d+\.[\w-]+\.[\w*-]+\.(\d+|\*)$|(?<=^latchlog\.fence)\.>$/, ".<partition>")
        .replace(/(?<=^latchlog\.ask\.).*/, "<group>")
        .replace(/(?<=^latchlog\.(?!meta|key)\w+\.)\*/, "<caller>"),
    );
}

test("the public surface is what surface.txt lists", async () => {
  const subscribe = vi.spyOn(NatsConnectionImpl.prototype, "subscribe");
  const server = await startTestServer();
  cleanUp(server.stop);
  const latch = await server.connect();
  await latch.follow(apiKeyIndex);
  const subscribed = subscribe.mock.calls.map(([subject]) => subject);
  const metrics = await (await fetch(`${server.httpUrl}/metrics`)).text();
  const imports = Object.entries(manifest.exports)
    .filter(([, target]) => target.types)
    .map(([subpath, { types }]) => [`import from "latchlog${subpath.slice(1)}"`, named(exportsIn(types))]);
  const surface: Surface = {
    ...Object.fromEntries(imports),
    client: named([...methodsOf(latch, "latch"), ...methodsOf(latch.records(), "latch.records()")]),
    programs: named(Object.keys(manifest.bin)),
    "command line": usagesOf(program, "latchlog"),
    HTTP: await routesAt(server.httpUrl),
    "commands, with their fields": builtInActors.flatMap(commandsOf),
    metrics: named(metrics.match(/(?<=^# TYPE )latchlog_.*/gm)),
    "NATS subjects": named(patternsOf([...subscribed, ...(await storedSubjects(server.dataDir))])),
    "error codes": named(errorCodes()),
    "reasons that a secret is not valid": named(Object.keys(invalid)),
  };
  await expect(listingOf(surface, listing, release)).toMatchFileSnapshot("surface.txt");
});
