import type { DeploymentView } from "../views.js";
import type { Child } from "./dom.js";
import type { Params } from "./navigation.js";

/** What a page needs in order to render. */
export interface PageContext {
  readonly deployment: DeploymentView;
  readonly params: Params;
  /** Aborts when the user leaves the page. */
  readonly signal: AbortSignal;
}

/** Renders a page. It returns the layout at once, and fills it in as responses arrive. */
export type Page = (visit: PageContext) => Child;

/** Runs `task` repeatedly, `pauseMs` apart, until the signal aborts. Polling pauses while the tab is hidden. */
export async function poll(pauseMs: number, signal: AbortSignal, task: () => Promise<void>): Promise<void> {
  while (!signal.aborted) {
    await task();
    await new Promise((resolve) => setTimeout(resolve, pauseMs));
    if (document.hidden) {
      await new Promise((resolve) => document.addEventListener("visibilitychange", resolve, { once: true }));
    }
  }
}
