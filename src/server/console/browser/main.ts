import type { DeploymentView } from "../views.js";
import { errorViewOf, get, token } from "./api.js";
import { type Child, html } from "./dom.js";
import { currentLocation, linkTo } from "./navigation.js";
import type { Page, PageContext } from "./page.js";
import { auditPage } from "./pages/audit-page.js";
import { historyPage } from "./pages/history-page.js";
import { keysPage } from "./pages/keys-page.js";
import { overviewPage } from "./pages/overview-page.js";
import { signIn } from "./pages/sign-in.js";
import { code, errorNotice, heading } from "./widgets/components.js";
import { button } from "./widgets/forms.js";

const pages = new Map<string, { readonly title: string; readonly render: Page }>([
  ["overview", { title: "Overview", render: overviewPage }],
  ["audit", { title: "Audit", render: auditPage }],
  ["history", { title: "Key history", render: historyPage }],
  ["keys", { title: "API keys", render: keysPage }],
]);

/**
 * The pages' container. Dialogs are outside it, so that navigating cannot remove a secret that is shown only
 * once.
 */
const root = document.body.appendChild(html("div", { id: "root" }));
let pageController = new AbortController();
let deployment: DeploymentView | undefined;
let wasRefused = false;

addEventListener("hashchange", openPage);
addEventListener("signedout", (event) => {
  deployment = undefined;
  wasRefused = event instanceof CustomEvent && event.detail === "refused";
  for (const dialog of document.querySelectorAll("dialog:not(:has(.secret))")) dialog.remove();
  void openPage();
});
addEventListener("keydown", (event) => {
  const isTyping = event.target instanceof Element && event.target.closest("input, select, dialog");
  if (event.key !== "/" || isTyping || event.ctrlKey || event.metaKey) return;
  event.preventDefault();
  root.querySelector<HTMLInputElement>("input[type=search]")?.focus();
});
void openPage();

async function openPage(): Promise<void> {
  pageController.abort();
  pageController = new AbortController();
  const { signal } = pageController;
  if (token.get() === null) {
    document.title = "Sign in · Latchlog";
    root.replaceChildren(signIn(openPage, wasRefused));
    return root.querySelector("input")?.focus();
  }
  const { page, params } = currentLocation();
  try {
    deployment ??= await get<DeploymentView>("/console/api/site", {}, signal);
    renderPage(page, contentOf(page, { deployment, params, signal }));
  } catch (error) {
    if (signal.aborted) return;
    renderPage(page, [
      heading("Not connected", undefined, button("Try again", openPage)),
      errorNotice(errorViewOf(error)),
    ]);
  }
}

function contentOf(page: string, context: PageContext): Child {
  const advice = [
    "Check the link, or start from the ",
    html("a", { href: linkTo("overview") }, "overview"),
    ".",
  ];
  return pages.get(page)?.render(context) ?? heading("No such page", advice);
}

/**
 * Shows a page. If it is the same page as before, the control that had the focus keeps it. Otherwise the title
 * gets it.
 */
function renderPage(page: string, content: Child): void {
  const title = `${pages.get(page)?.title ?? "No such page"} · Latchlog`;
  const control = title === document.title ? document.activeElement?.getAttribute("name") : undefined;
  document.title = title;
  root.replaceChildren(navigationBar(page), html("main", {}, content));
  const same = control ? root.querySelector<HTMLElement>(`[name="${control}"]`) : undefined;
  (same ?? root.querySelector("h1"))?.focus({ preventScroll: true });
  if (!same) scrollTo(0, 0);
}

function navigationBar(currentPage: string): HTMLElement {
  const links = Array.from(pages, ([page, { title }]) =>
    html("a", { href: linkTo(page), "aria-current": page === currentPage && "page" }, title),
  );
  const icon = html("img", { src: "/console/icon.svg", alt: "", width: 24, height: 24 });
  return html(
    "header",
    { class: "bar" },
    html("span", { class: "brand" }, icon, "Latchlog"),
    html("nav", { "aria-label": "Console" }, links),
    html("span", { class: "muted" }, deployment && ["namespace ", code(deployment.namespace)]),
    button("Sign out", () => token.forget("asked")),
  );
}
