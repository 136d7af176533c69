import type { VerificationView } from "../../views.js";
import { errorViewOf, get, post } from "../api.js";
import { type Child, html, show } from "../dom.js";
import { counted, formatTime, sentence } from "../format.js";
import { poll } from "../page.js";
import { badge, code } from "./components.js";
import { button } from "./forms.js";

const path = "/console/api/verification";

/** Shows the result and time of the last verification of the log, with a button that starts a new one. */
export function verificationCard(signal: AbortSignal): HTMLElement {
  const status = html("div", { role: "status" }, "Asking…");
  async function update(response: Promise<VerificationView>): Promise<void> {
    try {
      show(status, verdictOf(await response));
    } catch (error) {
      show(status, badge("warn", "Unknown"), sentence(errorViewOf(error).message));
    }
  }
  void poll(1000, signal, () => update(get(path, {}, signal)));
  const start = button("Verify now", () => update(post(path)));
  return html(
    "section",
    { class: "card verification", "aria-label": "Hash chain" },
    html("h2", {}, "Hash chain"),
    status,
    start,
  );
}

function verdictOf(view: VerificationView): Child {
  if (view.state === "none") {
    return [
      badge("plain", "Not verified"),
      "This host has not checked the hashes and signatures since it started.",
    ];
  }
  const when = `${formatTime(view.startedAt)} UTC`;
  switch (view.state) {
    case "running":
      return [
        badge("plain", "Verifying"),
        html("progress", { max: view.total || 1, value: view.done, "aria-label": "Commits read" }),
      ];
    case "sound": {
      const [entries, commits] = [counted(view.entries, "entry", "entries"), counted(view.commits, "commit")];
      return [
        badge("good", "Verified"),
        `${entries} in ${commits} over ${counted(view.partitions, "partition")}, as of ${when}.`,
      ];
    }
    case "unfinished":
      return [badge("warn", "Unfinished"), `The run of ${when} proves nothing: ${view.problem.message}.`];
    case "damaged":
      return [
        badge("bad", "Damaged"),
        [
          `Found ${when}. Keep the data as it is, and run `,
          code("latchlog audit verify"),
          " for the whole report.",
        ],
        html(
          "ul",
          { class: "problem" },
          view.faults.map(({ message }) => html("li", {}, sentence(message))),
        ),
      ];
  }
}
