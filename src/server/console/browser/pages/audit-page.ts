import type { AuditView, DeploymentView } from "../../views.js";
import { errorViewOf, get } from "../api.js";
import { type Child, html, show } from "../dom.js";
import { counted, formatTime, sentence } from "../format.js";
import { linkTo, type Params } from "../navigation.js";
import { type PageContext, poll } from "../page.js";
import {
  card,
  code,
  empty,
  errorNotice,
  heading,
  isInvalidRequest,
  loading,
  notice,
  pager,
  queryErrorNotice,
} from "../widgets/components.js";
import { EntryList } from "../widgets/entry-list.js";
import { checkbox, field, filterForm, select, submit } from "../widgets/forms.js";
import { verificationCard } from "../widgets/verification-card.js";

const entriesPerPage = 50;

const extraFilters = {
  subject: "Whole subject",
  key: "Key",
  caller: "Caller",
  tenant: "Tenant",
  issuer: "Issuer",
  errorCode: "Error code",
  correlationId: "Correlation ID",
  id: "Command ID",
};

export function auditPage({ deployment, params, signal }: PageContext): Child {
  const { live, ...query } = params;
  const isLive = live === "true";
  const [errorArea, footer] = [
    html("div"),
    html("div", {}, loading("Searching… The first search builds the index.")),
  ];
  const list = new EntryList(deployment);
  let isFinal = false;

  void poll(1000, signal, async () => {
    if (isFinal) return;
    try {
      const view = await get<AuditView>("/admin/audit", { ...query, limit: String(entriesPerPage) }, signal);
      // Keep polling while the index is behind the log, because more entries may appear.
      isFinal = !isLive && view.behind === 0;
      show(errorArea, completenessNotices(view));
      list.update(view.items);
      show(
        footer,
        view.items.length === 0 && view.behind === 0 && emptyState(query),
        pager("audit", params, view.next),
      );
    } catch (error) {
      const problem = errorViewOf(error);
      isFinal = isInvalidRequest(problem);
      show(
        errorArea,
        isFinal ? queryErrorNotice("audit", problem) : errorNotice(problem, "This page keeps trying."),
      );
      show(footer);
    }
  });
  const order = isLive
    ? html("span", { class: "live" }, `live: the newest ${entriesPerPage}`)
    : "newest first";
  return [
    heading("Audit", "Every change and every refusal that matters, from the log that is the state."),
    verificationCard(signal),
    filters(deployment, params),
    errorArea,
    card("Entries", order, list.element, footer),
  ];
}

function filters({ actors }: DeploymentView, params: Params): HTMLElement {
  const text = (label: string, name: string, attributes = {}): HTMLElement =>
    field(label, name, { value: params[name], ...attributes });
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
      select("Outcome", "outcome", outcomes, params.outcome),
      text("Since", "since", { placeholder: "2h ago" }),
      text("Until", "until", { placeholder: "2026-03-01 14:30" }),
      submit("Search"),
      checkbox("Live tail", "live", params.live === "true"),
    ),
    html(
      "details",
      { open: Object.keys(extraFilters).some((name) => params[name]) },
      html("summary", {}, "More filters"),
      html(
        "div",
        { class: "fields" },
        Object.entries(extraFilters).map(([name, label]) => text(label, name)),
      ),
    ),
    html(
      "datalist",
      { id: "actions" },
      actions.map((value) => html("option", { value })),
    ),
  );
}

/** Notices that explain why matching entries may be missing from the list. */
function completenessNotices({ behind, problems, trimmed }: AuditView): Child {
  const lag =
    behind === null
      ? "cannot tell how far the log has come"
      : `is ${counted(behind, "commit")} behind the log`;
  const trimmedGroups = Object.entries(trimmed).map(([group, time]) => `${group} up to ${formatTime(time)}`);
  return [
    problems.map(({ message }) => notice("bad", sentence(message))),
    behind !== 0 && notice("warn", `The index ${lag}, so entries may be missing. This page keeps asking.`),
    trimmedGroups.length > 0 &&
      notice("plain", `Retention has removed older entries: ${trimmedGroups.join(", ")}.`),
  ];
}

function emptyState(query: Params): Child {
  if (!Object.values(query).some(Boolean)) {
    const create = html("a", { href: linkTo("keys") }, "Create an API key");
    return empty("The log is empty", create, " or run ", code("latchlog send"), ", and it shows here.");
  }
  const clear = html("a", { href: linkTo("audit") }, "clear the filters");
  return empty("No entry matches", "All filters must hold. Widen the time, or ", clear, ".");
}
