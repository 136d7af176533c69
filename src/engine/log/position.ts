import { invariant, LatchlogError } from "../base/errors.js";

/** Identifies one commit of one log. Callers see it only as opaque text. */
export interface Position {
  readonly log: string;
  readonly partition: string;
  readonly counter: number;
}

export function formatPosition({ log, partition, counter }: Position): string {
  return `${log}:${partition}:${counter}`;
}

const pattern = /^([0-9a-f]{16}):(\d{1,3}(?:\.[a-z][a-z0-9-]{0,31}){2}\.\d{1,4}):(\d{1,15})$/;

export function parsePosition(text: unknown): Position {
  const [, log, partition, counter] = (typeof text === "string" && pattern.exec(text)) || [];
  if (log === undefined || partition === undefined) {
    throw new LatchlogError("invalid_position", "position: expected the `position` of a reply, unchanged");
  }
  return { log, partition, counter: Number(counter) };
}

export function groupOf({ partition }: Position): string {
  const [, group] = partition.split(".", 2);
  invariant(group !== undefined, "a partition's name includes its group");
  return group;
}
