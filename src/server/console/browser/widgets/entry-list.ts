import type { DeploymentView, EntryView } from "../../views.js";
import { type Child, html } from "../dom.js";
import { absent, formatTime } from "../format.js";
import { linkTo } from "../navigation.js";
import { badge, type Column, code, rowOf, tableOf } from "./components.js";
import { button } from "./forms.js";

/** A table of audit entries. Updates reuse existing rows, so a live tail keeps the focus and any open details. */
export class EntryList {
  readonly element: HTMLElement;
  private readonly body = html("tbody");
  private readonly columns: readonly Column<EntryView>[];
  private rows = new Map<string, HTMLElement>();

  constructor(deployment: DeploymentView) {
    this.columns = [
      { title: "Time (UTC)", class: "tight", cell: ({ time }) => formatTime(time, "millisecond") },
      { title: "Action", class: "tight", cell: ({ action }) => code(action) },
      { title: "Outcome", cell: ({ errorCode }) => badge(errorCode ? "warn" : "good", errorCode ?? "ok") },
      { title: "Subject", class: "words", cell: ({ subject }) => subject ?? absent },
      { title: "Key", class: "clipped", cell: (entry) => historyLink(deployment, entry) },
      { title: "Caller", class: "words", cell: ({ caller }) => caller },
      { title: "Tenant", class: "words", cell: ({ tenant }) => tenant },
      { title: "Details", class: "number", cell: detailsButton },
    ];
    this.element = tableOf(this.columns, this.body);
    this.element.hidden = true;
  }

  update(entries: readonly EntryView[]): void {
    const keyed = entries.map((entry) => [JSON.stringify(entry), entry] as const);
    const rows = new Map(
      keyed.map(([name, entry]) => [name, this.rows.get(name) ?? rowOf(this.columns, entry)]),
    );
    for (const [name, row] of this.rows) {
      if (rows.has(name)) continue;
      // Keep a row that is open or focused. Under load it would otherwise disappear before the user had read it.
      if (detailsAfter(row) || row.contains(document.activeElement)) rows.set(name, row);
      else row.remove();
    }
    let below: HTMLElement | null = null;
    for (const row of [...rows.values()].reverse()) {
      if (!row.parentNode) this.body.insertBefore(row, below);
      below = row;
    }
    this.rows = rows;
    this.element.hidden = rows.size === 0;
  }
}

function historyLink({ actors }: DeploymentView, { action, key, tenant }: EntryView): Child {
  const actor = actors.find(({ name }) => action.startsWith(`${name}.`));
  if (key === undefined || actor?.per !== "key") return key === undefined ? absent : code(key);
  return html("a", { href: linkTo("history", { actor: actor.name, key, tenant }) }, code(key));
}

function detailsButton(entry: EntryView): HTMLElement {
  const toggle = button("Show", toggleDetails, { class: "quiet", "aria-expanded": "false" });
  function toggleDetails(): void {
    const row = toggle.closest("tr");
    const open = row && detailsAfter(row);
    if (open) open.remove();
    else
      row?.after(
        html("tr", { class: "details" }, html("td", { colspan: row.cells.length }, detailsOf(entry))),
      );
    [toggle.textContent, toggle.ariaExpanded] = open ? ["Show", "false"] : ["Hide", "true"];
  }
  return toggle;
}

function detailsAfter({ nextElementSibling: next }: Element): Element | undefined {
  return next?.matches(".details") ? next : undefined;
}

function detailsOf({ position, id, key, correlationId, issuer, metadata }: EntryView): HTMLElement {
  const related = correlationId && html("a", { href: linkTo("audit", { correlationId }) }, correlationId);
  const facts = {
    Position: position,
    Key: key,
    "Command ID": id,
    "Correlation ID": related,
    Issuer: issuer,
    Metadata: metadata && JSON.stringify(metadata),
  };
  const pairs = Object.entries(facts).map(
    ([name, value]) => value && [html("dt", {}, name), html("dd", {}, code(value))],
  );
  return html("dl", { class: "facts" }, pairs);
}
