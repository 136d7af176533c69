import { type Attributes, type Child, html } from "../dom.js";
import { navigate, type Params } from "../navigation.js";
import { publicPart } from "../secrets.js";

export function field(label: string, name: string, attributes: Attributes = {}): HTMLElement {
  const plain = { autocomplete: "off", autocapitalize: "off", spellcheck: "false" };
  return html("label", {}, html("span", {}, label), html("input", { name, ...plain, ...attributes }));
}

/** A labelled drop-down list. Each option is a pair of a value and its text. */
export function select(
  label: string,
  name: string,
  options: readonly (readonly [string, string])[],
  chosen = "",
): HTMLElement {
  // Add the chosen value if the options lack it, so that the form always shows the filter that the URL applies.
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

/**
 * A search form that navigates to `page`, with its values as parameters. Secrets are removed from values that
 * the user changed. Unchanged values are kept, because they are already in the URL and may be IDs that only
 * look like secrets.
 */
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

/** A form that ignores further submissions while `action` runs, so that a double click cannot create two keys. */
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
