// Reads and extends surface.txt. The file begins with the released lines, and what is new follows them.
import { hash } from "node:crypto";
import { readFileSync } from "node:fs";
import { join } from "node:path";

export const listing = readFileSync(join(import.meta.dirname, "surface.txt"), "utf8");

/** One export, subcommand, route or the like. Its parts are its arguments, flags, parameters or fields. */
export interface Item {
  readonly name: string;
  readonly parts?: readonly string[];
}

/** Items by the title of their section. */
export type Surface = Readonly<Record<string, readonly Item[]>>;

/** The first lines of the listing, which a release has published and which must not change. */
export interface Release {
  readonly lines: number;
  readonly sha256: string;
}

/** The lines under a title, which may occur more than once. */
export function linesUnder(title: string, text = listing): string[] {
  return sectionsIn(text).flatMap(([heading, ...lines]) => (heading === title ? lines : []));
}

/** The listing of `surface`. It throws if a released line has been edited, or is no longer true. */
export function listingOf(surface: Surface, text: string, release: Release): string {
  const released = `${text.split("\n", release.lines).join("\n")}\n`;
  if (hash("sha256", released) !== release.sha256) {
    throw new Error(`the first ${release.lines} lines of surface.txt are released; undo the change to them`);
  }
  const lost = sectionsIn(released).flatMap(([title, ...lines]) =>
    lines.flatMap((line) => (stillHolds(line, surface[title] ?? []) ? [] : `${title}: ${line}`)),
  );
  if (lost.length > 0) throw new Error(`the code has lost some of what was released:\n${lost.join("\n")}`);
  const added = Object.entries(surface).flatMap(([title, items]) => {
    const lines = additions(items, linesUnder(title, released));
    return lines.length === 0 ? [] : `\n# ${title}\n${lines.join("\n")}\n`;
  });
  return released + added.join("");
}

/** Each section as its title, followed by its lines. */
function sectionsIn(text: string): string[][] {
  return text
    .split(/^# /m)
    .slice(1)
    .map((section) => section.trim().split("\n"));
}

/** The item that a line is about. The longest name wins, since `latchlog` also begins `latchlog status`. */
function itemOf(line: string, items: readonly Item[]): Item | undefined {
  const matching = items.filter(({ name }) => `${line} `.startsWith(`${name} `));
  return matching.sort((a, b) => b.name.length - a.name.length)[0];
}

function partsIn(line: string, { name }: Item): string[] {
  return line.slice(name.length).split(" ").slice(1);
}

/** Whether a released line is still true. Its parts must keep their order, because argument order matters. */
function stillHolds(line: string, items: readonly Item[]): boolean {
  const item = itemOf(line, items);
  if (item === undefined) return false;
  const listed = partsIn(line, item);
  return (item.parts ?? []).filter((part) => listed.includes(part)).join(" ") === listed.join(" ");
}

/** A line for each new item, and one with the new parts of each released item. */
function additions(items: readonly Item[], released: readonly string[]): string[] {
  const known = new Map<string, string[]>();
  for (const line of released) {
    const item = itemOf(line, items);
    known.set(item.name, [...(known.get(item.name) ?? []), ...partsIn(line, item)]);
  }
  const lines = items.flatMap(({ name, parts = [] }) => {
    const added = parts.filter((part) => !known.get(name)?.includes(part));
    return known.has(name) && added.length === 0 ? [] : [name, ...added].join(" ");
  });
  return [...new Set(lines)].sort();
}
