import type { DeploymentView, HistoryView, StepView } from "../../views.js";
import { errorViewOf, get } from "../api.js";
import { type Child, html, show } from "../dom.js";
import { formatTime, sentence } from "../format.js";
import { linkTo, type Params } from "../navigation.js";
import type { PageContext } from "../page.js";
import {
  badge,
  card,
  code,
  empty,
  errorNotice,
  heading,
  loading,
  notice,
  pager,
  queryErrorNotice,
} from "../widgets/components.js";
import { field, filterForm, select, submit } from "../widgets/forms.js";
import { lifecycleChart } from "../widgets/lifecycle-chart.js";

export function historyPage({ deployment, params, signal }: PageContext): Child {
  const result = html(
    "div",
    {},
    params.actor ? loading("Reading the log…") : html("div", { class: "card" }, choosePrompt()),
  );
  if (params.actor) {
    get<HistoryView>("/console/api/history", params, signal).then(
      (view) => show(result, history(view, params)),
      (error: unknown) => show(result, queryErrorNotice("history", errorViewOf(error))),
    );
  }
  return [
    heading("Key history", "What happened to one key, beside all that can."),
    keyForm(deployment, params),
    result,
  ];
}

function choosePrompt(): Child {
  const [audit, keys] = [
    html("a", { href: linkTo("audit") }, "the audit log"),
    html("a", { href: linkTo("keys") }, "API keys"),
  ];
  return empty("Choose a key", "Enter one above, or follow its link from ", audit, " or ", keys, ".");
}

function keyForm({ actors }: DeploymentView, params: Params): HTMLElement {
  const names = actors.filter(({ per }) => per !== "shard").map(({ name }) => [name, name] as const);
  const fields = [
    select("Actor", "actor", names, params.actor ?? "apiKey"),
    field("Key", "key", { type: "search", value: params.key }),
    field("Tenant", "tenant", { value: params.tenant, placeholder: "default" }),
    submit("Show"),
  ];
  return filterForm("history", params, html("div", { class: "fields" }, fields));
}

function history({ chart, current, steps, next, gaps, problem }: HistoryView, params: Params): Child {
  const none = empty(
    "No entries for this key",
    "Check the actor and the tenant. A key is an ID, and never a secret.",
  );
  const isNone = steps.length === 0 && problem === undefined && next === undefined;
  const seenEvents = new Set(steps.flatMap(({ events }) => events.map(({ type }) => type)));
  const currentStatus = current && [
    current.by === "owner" ? "now " : "after its last event ",
    html("strong", {}, current.status),
  ];
  const timeline = steps.length > 0 && html("ol", { class: "timeline" }, steps.map(stepOf));
  return [
    problem && errorNotice(problem),
    gaps.map((gap) => notice("warn", sentence(gap))),
    html(
      "div",
      { class: "grid beside" },
      card("History", "newest first, UTC", timeline, isNone && none, pager("history", params, next)),
      card("Lifecycle", currentStatus, lifecycleChart(chart, current?.status, seenEvents)),
    ),
  ];
}

function stepOf({ time, position, action, caller, error, events, status }: StepView): HTMLElement {
  const outcome = error ? badge("warn", error.code) : status !== undefined && badge("plain", `→ ${status}`);
  const when = html("span", { class: "muted", title: position }, formatTime(time, "millisecond"));
  const eventLines = events.map(({ type, data }) => {
    const text = JSON.stringify(data);
    return html("p", {}, html("strong", {}, type), " ", text !== "{}" && code(text));
  });
  return html(
    "li",
    { class: error ? "refused" : undefined },
    html("header", {}, code(action), html("span", { class: "muted" }, `by ${caller}`), outcome, when),
    error && html("p", { class: "muted" }, sentence(error.message)),
    eventLines,
  );
}
