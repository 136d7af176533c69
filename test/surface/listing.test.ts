import { hash } from "node:crypto";
import { expect, test } from "vitest";
import { type Item, listingOf } from "./listing.js";

const releaseOf = (text: string) => ({ lines: text.split("\n").length - 1, sha256: hash("sha256", text) });

const released = "# tools\ntool --json\ntool copy <from> <to> --force\n";
const tool = { name: "tool", parts: ["--json"] };
const copy = (parts: string): Item => ({ name: "tool copy", parts: parts.split(" ") });
const unchanged = [tool, copy("<from> <to> --force")];

test("an addition becomes a new line, which cannot be removed once it is released", () => {
  const tools = [tool, copy("<from> <to> --all --force"), { name: "tool list", parts: ["--all"] }];
  const surface = { tools, codes: [{ name: "busy" }] };
  const next = listingOf(surface, released, releaseOf(released));
  expect(next).toBe(`${released}\n# tools\ntool copy --all\ntool list --all\n\n# codes\nbusy\n`);
  expect(listingOf(surface, next, releaseOf(next))).toBe(next);

  expect(listingOf({ tools: unchanged }, next, releaseOf(released))).toBe(released);
  expect(() => listingOf({ tools: unchanged }, next, releaseOf(next))).toThrow("tools: tool copy --all");
});

test.each([
  ["a flag is removed", { tools: [tool, copy("<from> <to>")] }],
  ["arguments change places", { tools: [tool, copy("<to> <from> --force")] }],
  ["an item is removed", { tools: [tool] }],
  ["its section is removed", { others: unchanged }],
])("no listing is made when %s", (_, surface) => {
  expect(() => listingOf(surface, released, releaseOf(released))).toThrow("tool copy <from> <to> --force");
});

test("no listing is made when a released line is removed along with its code", () => {
  expect(() => listingOf({ tools: [tool] }, "# tools\ntool --json\n", releaseOf(released))).toThrow("undo");
});
