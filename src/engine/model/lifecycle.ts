import { type AnyMachineSnapshot, type AnyStateMachine, initialTransition, transition } from "xstate";
import { LatchlogError } from "../base/errors.js";

/**
 * An xstate chart, compiled into a transition table from status and event type to the next status. xstate needs
 * about 25 µs for each transition and kilobytes for each running machine. With the table, xstate runs only when
 * the actor is defined, and states are plain data.
 */
export class Lifecycle {
  readonly initial: string;
  readonly steps = new Map<string, ReadonlyMap<string, string>>();

  constructor(
    private readonly actor: string,
    chart: AnyStateMachine,
    eventTypes: readonly string[],
  ) {
    this.assertPlain(chart, eventTypes);
    const [start] = initialTransition(chart);
    this.initial = String(start.value);
    const reached: AnyMachineSnapshot[] = [start];
    for (const snapshot of reached) {
      if (this.steps.has(String(snapshot.value))) continue;
      const steps = new Map<string, string>();
      this.steps.set(String(snapshot.value), steps);
      if (snapshot.status === "done") continue;
      for (const type of eventTypes) {
        if (chart.getTransitionData(snapshot, { type }).length === 0) continue;
        const [next] = transition(chart, snapshot, { type });
        steps.set(type, String(next.value));
        reached.push(next);
      }
    }
  }

  /** Returns the status after an event. Throws `illegal_event` if the chart does not allow the event. */
  step(status: string, type: string): string {
    const next = this.steps.get(status)?.get(type);
    if (next !== undefined) return next;
    throw new LatchlogError("illegal_event", `${this.actor}'s lifecycle has no ${type} in state "${status}"`);
  }

  /**
   * Rejects chart features that a table cannot represent. A transition may depend only on status and event type.
   */
  private assertPlain(chart: AnyStateMachine, eventTypes: readonly string[]): void {
    for (const node of [chart.root, ...Object.values(chart.states)]) {
      if (node.type === "parallel" || (node !== chart.root && Object.keys(node.states).length > 0)) {
        this.fail(`nests states in "${node.key}"; a lifecycle is flat`);
      }
      if (node.always || node.after.length > 0 || node.invoke.length > 0) {
        this.fail(`leaves "${node.key}" without an event; use the actor's expiresAt or timer`);
      }
      for (const [type, transitions] of node.transitions) {
        if (!eventTypes.includes(type)) this.fail(`names ${type}, which is not one of its events`);
        if (transitions.some((step) => step.guard !== undefined)) {
          this.fail(`guards ${type}; decide in the command's handler`);
        }
      }
    }
  }

  private fail(problem: string): never {
    throw new LatchlogError("invalid_definition", `${this.actor}'s lifecycle ${problem}`);
  }
}
