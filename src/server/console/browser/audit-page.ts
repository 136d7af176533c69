import type { AuditView, SiteView } from "../views.js";
import { get, problemOf } from "./api.js";
import { type Child, html, show } from "./dom.js";
import { EntryList } from "./entry-list.js";
import { counted, moment, sentence } from "./format.js";
import { checkbox, choice, field, filterForm, submit } from "./forms.js";
import { repeat, type Visit } from "./page.js";
import { card, code, empty, failure, heading, isMistake, loading, notice, pager, refusal } from "./parts.js";
import { linkTo, type Params } from "./place.js";
import { verificationCard } from "./verification-card.js";

const entriesPerPage = 50;

const rarer = {
  subject: "Whole subject",
  key: "Key",
  caller: "Caller",
  tenant: "Tenant",
  issuer: "Issuer",
  errorCode: "Error code",
  correlationId: "Correlation ID",
  id: "Command ID",
};

export function auditPage({ site, params, signal }: Visit): Child {
  const { live, ...query } = params;
  const isLive = live === "true";
  const [trouble, rest] = [
    html("div"),
    html("div", {}, loading("Searching… The first search builds the index.")),
  ];
  const list = new EntryList(site);
  let isSettled = false;

  void repeat(1000, signal, async () => {
    if (isSettled) return;
    try {
      const view = await get<AuditView>("/admin/audit", { ...query, limit: String(entriesPerPage) }, signal);
      // A page that is short for want of the index fills as that catches up.
      isSettled = !isLive && view.behind === 0;
      show(trouble, caveats(view));
      list.update(view.items);
      show(
        rest,
        view.items.length === 0 && view.behind === 0 && nothing(query),
        pager("audit", params, view.next),
      );
    } catch (error) {
      const problem = problemOf(error);
      isSettled = isMistake(problem);
      show(trouble, isSettled ? refusal("audit", problem) : failure(problem, "This page keeps trying."));
      show(rest);
    }
  });
  const order = isLive
    ? html("span", { class: "live" }, `live: the newest ${entriesPerPage}`)
    : "newest first";
  return [
    heading("Audit", "Every change and every refusal that matters, from the log that is the state."),
    verificationCard(signal),
    filters(site, params),
    trouble,
    card("Entries", order, list.element, rest),
  ];
}

function filters({ actors }: SiteView, params: Params): HTMLElement {
  const text = (label: string, name: string, more = {}): HTMLElement =>
    field(label, name, { value: params[name], ...more });
  const actions = actors.flatMap(({ name, commands }) => [
    name,
    ...commands.map((each) => `${name}.${each}`),
  ]);
  const outcomes = [
    ["", "any"],
    ["ok", "ok"],
    ["refused", "refused"],
  ] as const;
  return filterForm(
    "audit",
    params,
    html(
      "div",
      { class: "fields" },
      text("Subject contains", "subjectContains", { type: "search" }),
      text("Action", "action", { list: "actions", placeholder: "apiKey.revoke" }),
      choice("Outcome", "outcome", outcomes, params.outcome),
      text("Since", "since", { placeholder: "2h ago" }),
      text("Until", "until", { placeholder: "2026-03-01 14:30" }),
      submit("Search"),
      checkbox("Live tail", "live", params.live === "true"),
    ),
    html(
      "details",
      { open: Object.keys(rarer).some((name) => params[name]) },
      html("summary", {}, "More filters"),
      html(
        "div",
        { class: "fields" },
        Object.entries(rarer).map(([name, label]) => text(label, name)),
      ),
    ),
    html(
      "datalist",
      { id: "actions" },
      actions.map((value) => html("option", { value })),
    ),
  );
}

/** Why the list may lack entries that match. */
function caveats({ behind, problems, trimmed }: AuditView): Child {
  const lag =
    behind === null
      ? "cannot tell how far the log has come"
      : `is ${counted(behind, "commit")} behind the log`;
  const cuts = Object.entries(trimmed).map(([group, time]) => `${group} up to ${moment(time)}`);
  return [
    problems.map(({ message }) => notice("bad", sentence(message))),
    behind !== 0 && notice("warn", `The index ${lag}, so entries may be missing. This page keeps asking.`),
    cuts.length > 0 && notice("plain", `Retention has removed older entries: ${cuts.join(", ")}.`),
  ];
}

function nothing(query: Params): Child {
  if (!Object.values(query).some(Boolean)) {
    const create = html("a", { href: linkTo("keys") }, "Create an API key");
    return empty("The log is empty", create, " or run ", code("latchlog send"), ", and it shows here.");
  }
  const clear = html("a", { href: linkTo("audit") }, "clear the filters");
  return empty("No entry matches", "All filters must hold. Widen the time, or ", clear, ".");
}
