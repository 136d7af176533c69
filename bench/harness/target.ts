import type { Measurements } from "./section.js";

type FigureName = `${string}.${string}.${string}`;

/** A bound on `figure / over`, both from the same run; without `over`, on the figure itself. */
export type Target = { what: string; figure: FigureName; over?: FigureName } & (
  | { atLeast: number }
  | { atMost: number }
);

export type Verdict = Target &
  ({ status: "met" | "missed"; value: number } | { status: "skipped"; missing: FigureName });

export function evaluateTarget(target: Target, sections: Record<string, Measurements>): Verdict {
  const find = (name: FigureName): number | undefined => {
    const [section = "", row = "", column = ""] = name.split(".");
    return sections[section]?.figures[row]?.[column];
  };
  let value = find(target.figure);
  if (value === undefined) return { ...target, status: "skipped", missing: target.figure };
  if (target.over) {
    const divisor = find(target.over);
    if (divisor === undefined) return { ...target, status: "skipped", missing: target.over };
    value /= divisor;
  }
  const met = "atLeast" in target ? value >= target.atLeast : value <= target.atMost;
  return { ...target, status: met ? "met" : "missed", value };
}
