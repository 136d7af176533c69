import type { SiteView } from "../views.js";
import { get, problemOf, token } from "./api.js";
import { auditPage } from "./audit-page.js";
import { type Child, html } from "./dom.js";
import { button } from "./forms.js";
import { historyPage } from "./history-page.js";
import { keysPage } from "./keys-page.js";
import { overviewPage } from "./overview-page.js";
import type { Page, Visit } from "./page.js";
import { code, failure, heading } from "./parts.js";
import { here, linkTo } from "./place.js";
import { signIn } from "./sign-in.js";

const pages = new Map<string, { readonly title: string; readonly render: Page }>([
  ["overview", { title: "Overview", render: overviewPage }],
  ["audit", { title: "Audit", render: auditPage }],
  ["history", { title: "Key history", render: historyPage }],
  ["keys", { title: "API keys", render: keysPage }],
]);

/** Dialogs are beside it, so that going back a page cannot take away a secret that is shown once. */
const root = document.body.appendChild(html("div", { id: "root" }));
let visit = new AbortController();
let site: SiteView | undefined;
let wasRefused = false;

addEventListener("hashchange", open);
addEventListener("signedout", (event) => {
  site = undefined;
  wasRefused = event instanceof CustomEvent && event.detail === "refused";
  for (const dialog of document.querySelectorAll("dialog:not(:has(.secret))")) dialog.remove();
  void open();
});
addEventListener("keydown", (event) => {
  const isTyping = event.target instanceof Element && event.target.closest("input, select, dialog");
  if (event.key !== "/" || isTyping || event.ctrlKey || event.metaKey) return;
  event.preventDefault();
  root.querySelector<HTMLInputElement>("input[type=search]")?.focus();
});
void open();

async function open(): Promise<void> {
  visit.abort();
  visit = new AbortController();
  const { signal } = visit;
  if (token.get() === null) {
    document.title = "Sign in · Latchlog";
    root.replaceChildren(signIn(open, wasRefused));
    return root.querySelector("input")?.focus();
  }
  const { page, params } = here();
  try {
    site ??= await get<SiteView>("/console/api/site", {}, signal);
    present(page, contentOf(page, { site, params, signal }));
  } catch (error) {
    if (signal.aborted) return;
    present(page, [
      heading("Not connected", undefined, button("Try again", open)),
      failure(problemOf(error)),
    ]);
  }
}

function contentOf(page: string, current: Visit): Child {
  const lost = [
    "Check the link, or start from the ",
    html("a", { href: linkTo("overview") }, "overview"),
    ".",
  ];
  return pages.get(page)?.render(current) ?? heading("No such page", lost);
}

/** Within a page the focus stays on the control that was used. On another it moves to the title. */
function present(page: string, content: Child): void {
  const title = `${pages.get(page)?.title ?? "No such page"} · Latchlog`;
  const control = title === document.title ? document.activeElement?.getAttribute("name") : undefined;
  document.title = title;
  root.replaceChildren(bar(page), html("main", {}, content));
  const same = control ? root.querySelector<HTMLElement>(`[name="${control}"]`) : undefined;
  (same ?? root.querySelector("h1"))?.focus({ preventScroll: true });
  if (!same) scrollTo(0, 0);
}

function bar(current: string): HTMLElement {
  const links = Array.from(pages, ([page, { title }]) =>
    html("a", { href: linkTo(page), "aria-current": page === current && "page" }, title),
  );
  const icon = html("img", { src: "/console/icon.svg", alt: "", width: 24, height: 24 });
  return html(
    "header",
    { class: "bar" },
    html("span", { class: "brand" }, icon, "Latchlog"),
    html("nav", { "aria-label": "Console" }, links),
    html("span", { class: "muted" }, site && ["namespace ", code(site.namespace)]),
    button("Sign out", () => token.forget("asked")),
  );
}
