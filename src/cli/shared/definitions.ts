import { statSync } from "node:fs";
import { createRequire } from "node:module";
import { resolve } from "node:path";
import { pathToFileURL } from "node:url";
import { Option } from "commander";
import type { Family } from "../../actors/records/family.js";
import { LatchlogError, messageOf } from "../../engine/base/errors.js";
import type { Projection } from "../../engine/model/projection.js";
import type { Reaction } from "../../engine/model/reaction.js";
import type { Actor } from "../../engine/model/types.js";
import { repeated } from "./flags.js";

export interface DefinitionFlags {
  readonly actors?: readonly string[];
}

export interface Definitions {
  readonly actors: Actor[];
  readonly projections: Projection[];
  readonly reactions: Reaction[];
  readonly families: Family[];
}

export function actorsOption(): Option {
  const description =
    "a module that exports your own actors, projections, reactions and families; repeatable";
  return new Option("--actors <file>", description).argParser(repeated);
}

/**
 * Loads the actors, projections, reactions and families that the files export, singly or in arrays. Built-in
 * actors and projections are left out.
 */
export async function loadDefinitions(files: readonly string[] = []): Promise<Definitions> {
  const found = new Set<unknown>();
  for (const file of files) {
    const exported = Object.values(await load(file)).flat();
    if (![isActor, isProjection, isReaction, isFamily].some((isOne) => exported.some(isOne))) {
      throw unusable(file, "exports no actor or projection; export what defineActor returns");
    }
    for (const value of exported) found.add(value);
  }
  if (found.size > 0) {
    const { builtInActors } = await import("../../actors/index.js");
    const { builtInProjections } = await import("../../projections/index.js");
    for (const builtIn of [...builtInActors, ...builtInProjections]) found.delete(builtIn);
  }
  return {
    actors: [...found].filter(isActor),
    projections: [...found].filter(isProjection),
    reactions: [...found].filter(isReaction),
    families: [...found].filter(isFamily),
  };
}

async function load(file: string): Promise<Record<string, unknown>> {
  const path = resolve(file);
  if (!statSync(path, { throwIfNoEntry: false })?.isFile()) throw unusable(file, "is not a file");
  if (/\.[cm]?tsx?$/i.test(path)) await enableTypeScript(file, path);
  try {
    return await import(pathToFileURL(path).href);
  } catch (cause) {
    throw unusable(file, `cannot be loaded: ${messageOf(cause).replace(/\s*\n\s*/g, " ")}`, cause);
  }
}

let typeScriptEnabled = false;

/** Registers tsx, to load TypeScript. It prefers the copy in the file's project to one installed beside Latchlog. */
async function enableTypeScript(file: string, path: string): Promise<void> {
  if (typeScriptEnabled) return;
  const api = [path, import.meta.url].map(findTsx).find(Boolean);
  if (api === undefined) {
    throw unusable(file, "is TypeScript; run `npm install --save-dev tsx`, or compile it to JavaScript");
  }
  await import(pathToFileURL(api).href);
  typeScriptEnabled = true;
}

function findTsx(from: string): string | undefined {
  try {
    return createRequire(from).resolve("tsx");
  } catch {
    return undefined;
  }
}

/** Definitions are recognised by their shape, because the file may import a different copy of Latchlog. */
function isActor(value: unknown): value is Actor {
  return hasAll(value, ["name", "group", "vocabulary", "lifecycle", "commands"]);
}

function isProjection(value: unknown): value is Projection {
  return hasAll(value, ["name", "folds", "initial", "reads"]);
}

function isReaction(value: unknown): value is Reaction {
  return hasAll(value, ["name", "actor", "on"]);
}

function isFamily(value: unknown): value is Family {
  return hasAll(value, ["name", "key", "value", "ttlSeconds", "secret"]);
}

function hasAll(value: unknown, names: readonly string[]): boolean {
  return typeof value === "object" && value !== null && names.every((name) => name in value);
}

function unusable(file: string, problem: string, cause?: unknown): LatchlogError {
  return new LatchlogError("invalid_option", `--actors: ${file} ${problem}`, { cause });
}
