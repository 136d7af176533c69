import { readdirSync, readFileSync } from "node:fs";
import { join, posix, sep } from "node:path";
import { parseAst } from "vitest/node";

/** `target` is a path under the source folder if `local`, and otherwise a package or Node module. */
export interface Import {
  readonly target: string;
  readonly local: boolean;
  readonly typeOnly: boolean;
}

export type ImportGraph = Map<string, Import[]>;

/** The text of every TypeScript file under a folder, by relative path. */
export function readSources(folder: string): Record<string, string> {
  const paths = readdirSync(folder, { recursive: true, encoding: "utf8" }).filter((path) =>
    path.endsWith(".ts"),
  );
  return Object.fromEntries(
    paths.map((path) => [path.replaceAll(sep, "/"), readFileSync(join(folder, path), "utf8")]),
  );
}

export function importGraph(sources: Record<string, string>): ImportGraph {
  return new Map(Object.entries(sources).map(([file, text]) => [file, importsOf(file, text)]));
}

function importsOf(file: string, text: string): Import[] {
  return [...descendants(parseAst(text, { lang: "ts" }))].flatMap((node) => {
    const specifier = node.source?.value;
    if (typeof specifier !== "string") return [];
    const local = specifier.startsWith(".");
    const target = local ? posix.join(posix.dirname(file), specifier).replace(/\.js$/, ".ts") : specifier;
    const typeOnly = node.type === "TSImportType" || (node.importKind ?? node.exportKind) === "type";
    return { target, local, typeOnly };
  });
}

function* descendants(node) {
  if (typeof node !== "object" || node === null) return;
  yield node;
  for (const child of Object.values(node)) yield* descendants(child);
}
