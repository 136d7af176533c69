import { errorViewOf, request, token } from "../api.js";
import { html, show } from "../dom.js";
import type { Params } from "../navigation.js";
import { code, errorNotice, notice } from "../widgets/components.js";
import { field, form, submit } from "../widgets/forms.js";

export function signIn(onSignedIn: () => void, wasRefused: boolean): HTMLElement {
  const changed = notice("warn", "The host no longer takes this tab's token. Enter its present one.");
  const errorArea = html("div", {}, wasRefused && changed);
  const refused = notice("bad", "That is not this host's admin token. Copy it again, whole.");
  async function enter(values: Params): Promise<void> {
    // Accept the whole line from the env file, because people often copy it.
    const text = (values.token ?? "").replace(/^(?:export +)?LATCHLOG_ADMIN_TOKEN=(['"]?)(.*)\1$/, "$2");
    show(errorArea);
    if (/[^ -~]/.test(text)) return show(errorArea, refused);
    try {
      await request("/console/api/site", text);
      token.set(text);
      onSignedIn();
    } catch (error) {
      const problem = errorViewOf(error);
      show(errorArea, problem.code === "unauthenticated" ? refused : errorNotice(problem));
    }
  }
  const where = [
    "It is ",
    code("LATCHLOG_ADMIN_TOKEN"),
    " in ",
    code(".latchlog/env"),
    ", in the file that the server named when it started, or in its environment.",
  ];
  return html(
    "main",
    { class: "sign-in" },
    form(
      { class: "card stack" },
      enter,
      html("img", { src: "/console/icon.svg", alt: "", width: 40, height: 40 }),
      html("h1", {}, "Sign in to Latchlog"),
      field("Admin token", "token", { type: "password", required: true, autofocus: true }),
      html("p", { class: "muted" }, where, " Only this tab keeps it."),
      errorArea,
      submit("Sign in"),
    ),
  );
}
