// Writes docs/reference/actor-reference.md from the definitions of the built-in actors: `npm run reference`.

import { writeFileSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { z } from "zod";
import { builtInActors } from "../src/actors/index.js";
import type { Actor, Command } from "../src/engine/model/types.js";
import { stateDiagram, table } from "./markdown.js";

type Schema = z.core.JSONSchema.JSONSchema;

export const referencePath = fileURLToPath(new URL("../docs/reference/actor-reference.md", import.meta.url));

const introduction = `# Actor reference

This page lists every built-in actor, with its commands, its stored events and its lifecycle. Use it when you send
commands with \`latch.actor\`, \`latch.send\` or the [wire protocol](wire-protocol.md). \`npm run reference\` generates the page
from the actors' definitions.

In the tables of commands and events, \`?\` marks an optional field, \`=\` gives a field's default, and \`1..600\` is a range of
integers. In a lifecycle diagram, each arrow is labelled with the events that cause the transition.

A command's kind says what the command requires of its key. A *strong read* is answered by the partition's owner, and sees
every command that was answered before it.

| Kind | What it requires |
|---|---|
| create | The key must not exist yet. If the command has no key, the host generates one |
| change | The key must exist, unless the actor has an initial state and so always exists |
| upsert | The key may or may not exist |
| query | The key must exist, unless the actor always exists. A query is a strong read, and leaves no audit entry |
| search | The command takes no key. A search is a paged strong read across all of a tenant's shards |

The overview below has these columns:

- **Group:** the group whose log the actor shares.
- **Placement:** what one command can change atomically: a tenant's state (tenant), one key's (hashed) or one shard's (sharded).
- **State:** whether the actor has one state per key, one per tenant, or one set of rows per shard.
- **ID type:** the three letters that identify the actor in self-routing IDs and in shard labels.
- **After a restore:** whether a restore keeps the actor's state or discards it. One-time values are discarded, because a
  backup may not record that they were used.`;

export function referenceOf(actors: readonly Actor[]): string {
  const sorted = actors.toSorted((a, b) => (a.name < b.name ? -1 : 1));
  const overview = table(
    ["Actor", "Group", "Placement", "State", "ID type", "After a restore"],
    sorted.map(({ name, group, per, idType, voidOnRestore }) => [
      `[${name}](#${name.toLowerCase()})`,
      `\`${group.name}\``,
      group.placement,
      `per ${per}`,
      idType ? `\`${idType}\`` : "",
      voidOnRestore ? "discarded" : "kept",
    ]),
  );
  return `${[introduction, overview, ...sorted.flatMap(sectionOf)].join("\n\n")}\n`;
}

function sectionOf(actor: Actor): string[] {
  const commands = Object.entries(actor.commands).map(([name, command]) => [
    `\`${name}\``,
    [command.kind, ...notesOn(command)].join(", "),
    fieldsOf(command.input),
  ]);
  const events = Array.from(actor.vocabulary.types, ([type, { schema, upcasters }]) => [
    `\`${type}\``,
    String(upcasters.length + 1),
    fieldsOf(schema),
  ]);
  return [
    `## ${actor.name}`,
    table(["Command", "Kind", "Input"], commands),
    table(["Event", "Version", "Data"], events),
    diagramOf(actor),
  ];
}

function notesOn({ directOnly, keyedBy, secretResult, internal }: Command): string[] {
  const notes = {
    "direct lane only": directOnly,
    "derives its key from its input": keyedBy,
    "secret result is not stored": secretResult,
    "sent only by the actor's timer": internal,
  };
  return Object.entries(notes).flatMap(([note, applies]) => (applies ? [note] : []));
}

function diagramOf({ lifecycle }: Actor): string {
  const transitions = [...lifecycle.steps].flatMap(([from, steps]) =>
    Array.from(steps, ([event, to]) => ({ from, to, event })),
  );
  return stateDiagram(lifecycle.initial, transitions);
}

function fieldsOf(type: z.ZodType): string {
  const schema = z.toJSONSchema(type, { io: "input", unrepresentable: "any" });
  const fields = schema.properties ? membersOf(schema) : [typeOf(schema)];
  return fields.map((field) => `\`${field}\``).join(", ");
}

function membersOf({ properties = {}, required = [] }: Schema): string[] {
  return Object.entries(properties).map(([name, field]) => {
    const defaultText =
      typeof field === "object" && "default" in field ? ` = ${JSON.stringify(field.default)}` : "";
    return `${name}${required.includes(name) || defaultText ? "" : "?"}: ${typeOf(field)}${defaultText}`;
  });
}

function typeOf(schema: Schema | boolean | undefined): string {
  if (typeof schema !== "object") return "JSON";
  const choices = schema.anyOf ?? schema.oneOf;
  if (choices) return [...new Set(choices.map(typeOf))].join(" | ");
  const values = "const" in schema ? [schema.const] : schema.enum;
  if (values) return values.map((value) => JSON.stringify(value)).join(" | ");
  if (schema.type === "array")
    return `[${[schema.prefixItems ?? schema.items].flat().map(typeOf).join(", ")}]`;
  if (schema.properties) return `{${membersOf(schema).join(", ")}}`;
  const { minimum = 0, maximum = Infinity } = schema;
  // Omit larger bounds. They only mark a timestamp or an unrestricted integer.
  if (schema.type === "integer" && maximum <= 1e9) return `${minimum}..${maximum}`;
  return [schema.type ?? "JSON"].flat().join(" | ");
}

if (process.argv[1] === fileURLToPath(import.meta.url))
  writeFileSync(referencePath, referenceOf(builtInActors));
