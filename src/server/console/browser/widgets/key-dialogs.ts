import type { KeyView } from "../../views.js";
import { errorViewOf, post } from "../api.js";
import { type Child, html, show } from "../dom.js";
import type { Params } from "../navigation.js";
import { publicPart } from "../secrets.js";
import { code, errorNotice, notice } from "./components.js";
import { button, field, form, submit } from "./forms.js";

/** The error codes after which it is unknown whether the change was made. */
const inDoubtCodes = ["unreachable", "unavailable", "timeout", "internal"];

export function openCreateDialog(tenant: string, onChange: () => void): void {
  const errorArea = html("div");
  async function create(values: Params): Promise<void> {
    const [fieldWithSecret] = Object.entries(values).find(([, text = ""]) => publicPart(text) !== text) ?? [];
    if (fieldWithSecret !== undefined) {
      const warning = `${fieldWithSecret}: this looks like a secret, which the log would keep. Take it out.`;
      return show(errorArea, notice("bad", warning));
    }
    const { name, scopes = "", owner, expires, rate } = values;
    const key = {
      name,
      scopes: scopes.split(/[\s,;]+/).filter(Boolean),
      owner: owner || undefined,
      expires: expires || undefined,
      rateLimitPerMinute: rate ? Number(rate) : undefined,
    };
    try {
      const { secret } = await post<{ secret: string }>("/console/api/keys", { tenant }, key);
      dialog.close();
      showSecret(secret);
    } catch (error) {
      const problem = errorViewOf(error);
      const doubt = "The key may have been made, with a secret that nobody has: if it is listed, revoke it.";
      show(errorArea, errorNotice(problem, inDoubtCodes.includes(problem.code) && doubt));
    }
    onChange();
  }
  const dialog = openDialog(
    "Create an API key",
    create,
    html("p", { class: "muted" }, "In tenant ", code(tenant), "."),
    field("Name", "name", { required: true, placeholder: "billing service" }),
    field("Scopes", "scopes", { required: true, placeholder: "invoices:read invoices:write" }),
    field("Owner (optional)", "owner"),
    field("Expires (optional, UTC)", "expires", { placeholder: "2030-01-31" }),
    field("Requests a minute (optional)", "rate", { type: "number", min: 1 }),
    errorArea,
    footer(submit("Create")),
  );
}

function showSecret(secret: string): void {
  const [secretElement, outcome] = [
    html("code", { class: "secret" }, secret),
    html("span", { class: "muted", role: "status" }),
  ];
  async function copy(): Promise<void> {
    try {
      await navigator.clipboard.writeText(secret);
      show(outcome, "Copied.");
    } catch {
      // The clipboard API is available only over HTTPS or on localhost.
      getSelection()?.selectAllChildren(secretElement);
      show(outcome, "Selected: copy it with the keyboard.");
    }
  }
  const dialog: HTMLDialogElement = openDialog(
    "Copy the secret now",
    () => dialog.close(),
    notice("warn", "It is shown this once. Latchlog keeps only its hash."),
    secretElement,
    html("footer", {}, outcome, button("Copy", copy), submit("Done")),
  );
}

export function openRevokeDialog(tenant: string, key: KeyView, onRevoked: (key: KeyView) => void): void {
  const errorArea = html("div");
  async function revoke(): Promise<void> {
    try {
      await post("/console/api/revocations", { tenant }, { id: key.id });
      dialog.close();
      onRevoked(key);
    } catch (error) {
      show(
        errorArea,
        errorNotice(errorViewOf(error), "Take the key as still valid. It is safe to revoke it again."),
      );
    }
  }
  const dialog = openDialog(
    "Revoke this key?",
    revoke,
    html("p", { class: "words" }, html("strong", {}, key.name), " ", code(key.prefix ?? key.id)),
    html("p", {}, "Services will refuse it from now on. This cannot be undone."),
    errorArea,
    footer(submit("Revoke", "primary danger")),
  );
}

function footer(confirm: HTMLElement): HTMLElement {
  const cancel = button("Cancel", () => {
    const dialog = cancel.closest("dialog");
    if (dialog && !mustStayOpen(dialog)) dialog.close();
  });
  return html("footer", {}, cancel, confirm);
}

/**
 * Whether the dialog must not be closed. That is so while a request is in flight, because it cannot be
 * cancelled and the user must see its outcome. It is also so while a secret is shown, because it would be lost.
 */
function mustStayOpen(dialog: HTMLDialogElement): boolean {
  return dialog.querySelector("[aria-busy=true], .secret") !== null;
}

/** Opens a modal dialog. Closing it removes it from the document, together with any secret that it shows. */
function openDialog(
  title: string,
  action: (values: Params) => unknown,
  ...content: Child[]
): HTMLDialogElement {
  const dialog = html(
    "dialog",
    { "aria-label": title },
    form({ class: "stack" }, action, html("h2", {}, title), content),
  );
  dialog.addEventListener("cancel", (event) => mustStayOpen(dialog) && event.preventDefault());
  // Block the key as well, because browsers let a page prevent `cancel` only for the first Escape.
  dialog.addEventListener("keydown", (event) => {
    if (event.key === "Escape" && mustStayOpen(dialog)) event.preventDefault();
  });
  dialog.addEventListener("close", () => dialog.remove());
  document.body.append(dialog);
  dialog.showModal();
  return dialog;
}
