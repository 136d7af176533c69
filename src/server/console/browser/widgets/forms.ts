import { type Attributes, type Child, html } from "../dom.js";
import { navigate, type Params } from "../navigation.js";
import { publicPart } from "../secrets.js";

export function field(label: string, name: string, attributes: Attributes = {}): HTMLElement {
  const plain = { autocomplete: "off", autocapitalize: "off", spellcheck: "false" };
  return html("label", {}, html("span", {}, label), html("input", { name, ...plain, ...attributes }));
}

/** Each option is a value and its text. */
export function select(
  label: string,
  name: string,
  options: readonly (readonly [string, string])[],
  chosen = "",
): HTMLElement {
  // A link may name what the list lacks, and the form must not show another filter than is in force.
  const all =
    chosen === "" || options.some(([value]) => value === chosen) ? options : [...options, [chosen, chosen]];
  const items = all.map(([value, text]) => html("option", { value, selected: value === chosen }, text));
  return html("label", {}, html("span", {}, label), html("select", { name }, items));
}

export function checkbox(label: string, name: string, checked: boolean): HTMLElement {
  const input = html("input", { type: "checkbox", name, value: "true", checked });
  input.addEventListener("change", () => input.form?.requestSubmit());
  return html("label", { class: "check" }, input, label);
}

export function button(text: string, action: () => void, attributes: Attributes = {}): HTMLButtonElement {
  const element = html("button", { type: "button", ...attributes }, text);
  element.addEventListener("click", action);
  return element;
}

export function submit(text: string, tone = "primary"): HTMLButtonElement {
  return html("button", { class: tone, name: "submit" }, text);
}

/** Leads to `page` with its values. Those that came with the link are no news, and may be IDs that look secret. */
export function filterForm(page: string, params: Params, ...content: Child[]): HTMLFormElement {
  function search(values: Params): void {
    const safe = Object.entries(values).map(([name, value = ""]) => [
      name,
      value === params[name] ? value : publicPart(value),
    ]);
    navigate(page, Object.fromEntries(safe));
  }
  return form({ class: "card filters", role: "search" }, search, content);
}

/** While `act` is at work, the form is not sent again: a double click makes one key. */
export function form(
  attributes: Attributes,
  action: (values: Params) => unknown,
  ...content: Child[]
): HTMLFormElement {
  const element = html("form", attributes, content);
  element.addEventListener("submit", async (event) => {
    event.preventDefault();
    if (element.ariaBusy === "true") return;
    element.ariaBusy = "true";
    try {
      const values = Array.from(new FormData(element), ([name, value]) => [name, String(value).trim()]);
      await action(Object.fromEntries(values));
    } finally {
      element.ariaBusy = "false";
    }
  });
  return element;
}
