import { readdirSync, readFileSync } from "node:fs";
import { basename, join } from "node:path";

const root = join(import.meta.dirname, "../..");

/** Every page of the manual, by its path from the project's root. */
export const docPages = readdirSync(join(root, "docs"), { recursive: true, encoding: "utf8" })
  .filter((name) => name.endsWith(".md"))
  .map((name) => `docs/${name}`)
  .sort();

/** The text of the one page with this name, such as `limits`, in whichever folder it is. */
export function readPage(name: string): string {
  const [path, ...others] = docPages.filter((each) => basename(each, ".md") === name);
  if (path === undefined || others.length > 0) throw new Error(`expected one page named ${name}`);
  return readFileSync(join(root, path), "utf8");
}
