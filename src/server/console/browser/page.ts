import type { DeploymentView } from "../views.js";
import type { Child } from "./dom.js";
import type { Params } from "./navigation.js";

export interface PageContext {
  readonly deployment: DeploymentView;
  readonly params: Params;
  /** Aborts when the page is left. */
  readonly signal: AbortSignal;
}

/** Gives its frame at once, and fills it as answers come. */
export type Page = (visit: PageContext) => Child;

/** Runs `task` again `pauseMs` after each run, until the page is left. A tab that nobody sees asks nothing. */
export async function poll(pauseMs: number, signal: AbortSignal, task: () => Promise<void>): Promise<void> {
  while (!signal.aborted) {
    await task();
    await new Promise((resolve) => setTimeout(resolve, pauseMs));
    if (document.hidden) {
      await new Promise((resolve) => document.addEventListener("visibilitychange", resolve, { once: true }));
    }
  }
}
