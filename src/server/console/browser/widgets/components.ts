// The small components that the pages share: headings, cards, notices, tables and the pager.
import type { ErrorView } from "../../views.js";
import { type Child, html } from "../dom.js";
import { sentence } from "../format.js";
import { linkTo, type Params } from "../navigation.js";

export type Tone = "good" | "warn" | "bad" | "plain";

export function heading(title: Child, lead: Child, ...actions: Child[]): HTMLElement {
  const words = html("div", {}, html("h1", { tabindex: -1 }, title), html("p", { class: "muted" }, lead));
  return html("header", { class: "heading" }, words, actions);
}

export function card(title: string, aside: Child, ...content: Child[]): HTMLElement {
  const top = html("header", {}, html("h2", {}, title), html("div", { class: "muted" }, aside));
  return html("section", { class: "card", "aria-label": title }, top, content);
}

export function badge(tone: Tone, text: string): HTMLElement {
  return html("span", { class: `badge ${tone}` }, text);
}

export function code(text: Child): HTMLElement {
  return html("code", {}, text);
}

export function empty(what: string, ...remedy: Child[]): HTMLElement {
  return html("div", { class: "empty" }, html("strong", {}, what), html("p", {}, remedy));
}

export function loading(what: string): HTMLElement {
  return html("div", { class: "empty", role: "status" }, what);
}

export function notice(tone: Tone, ...content: Child[]): HTMLElement {
  return html("p", { class: `notice ${tone}`, role: tone === "bad" ? "alert" : "status" }, content);
}

const checkHost = "Check that Latchlog is running and can reach NATS: its /health says what is wrong.";
const correctInput = "Correct it and try again.";
const remedies: Readonly<Record<string, string>> = {
  unreachable: "Check that Latchlog is running, and that you can reach it.",
  unavailable: checkHost,
  timeout: checkHost,
  overloaded: "Try again in a moment.",
  invalid_request: correctInput,
  invalid_input: correctInput,
  invalid_option: correctInput,
};

export function errorNotice({ code: name, message }: ErrorView, ...more: Child[]): HTMLElement {
  // A message with a semicolon already ends in the host's own advice.
  const remedy = message.includes("; ") ? undefined : remedies[name];
  return notice("bad", html("strong", {}, sentence(message)), " ", remedy, " ", more, " ", code(name));
}

/**
 * Shows why a page's query failed. For an invalid query it adds a link that clears the parameters, because the
 * invalid one may not appear in any form field.
 */
export function queryErrorNotice(page: string, problem: ErrorView): HTMLElement {
  return errorNotice(problem, isInvalidRequest(problem) && html("a", { href: linkTo(page) }, "Start over."));
}

/** Whether the request itself is wrong, so that retrying cannot help. */
export function isInvalidRequest({ code: name }: ErrorView): boolean {
  return /^(invalid|unknown)_/.test(name);
}

export interface Column<Row> {
  readonly title: string;
  readonly class?: string;
  cell(row: Row): Child;
}

export function table<Row>(columns: readonly Column<Row>[], rows: readonly Row[]): HTMLElement {
  return tableOf(
    columns,
    html(
      "tbody",
      {},
      rows.map((row) => rowOf(columns, row)),
    ),
  );
}

export function tableOf<Row>(columns: readonly Column<Row>[], body: HTMLElement): HTMLElement {
  const titles = columns.map((column) => html("th", { scope: "col", class: column.class }, column.title));
  const element = html("table", {}, html("thead", {}, html("tr", {}, titles)), body);
  return html("div", { class: "scroll", tabindex: 0 }, element);
}

export function rowOf<Row>(columns: readonly Column<Row>[], row: Row): HTMLElement {
  return html(
    "tr",
    {},
    columns.map((column) => html("td", { class: column.class }, column.cell(row))),
  );
}

/**
 * Links to the newest page and to the next older one. Cursors only go forwards, so the browser's Back button is
 * the way to the previous page.
 */
export function pager(page: string, params: Params, next: string | undefined): Child {
  if (!params.after && next === undefined) return undefined;
  const link = (text: string, after?: string): HTMLElement =>
    html("a", { class: "button", href: linkTo(page, { ...params, after, live: undefined }) }, text);
  const links = [params.after ? link("Newest") : undefined, next !== undefined && link("Older", next)];
  return html("nav", { class: "pager", "aria-label": "Pages" }, links);
}
