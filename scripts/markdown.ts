/** A Markdown table. */
export function table(head: string[], rows: string[][]): string {
  const line = (cells: string[]): string =>
    `| ${cells.map((cell) => cell.replaceAll("|", "\\|")).join(" | ")} |`;
  return [line(head), `|${"---|".repeat(head.length)}`, ...rows.map(line)].join("\n");
}

export interface Transition {
  readonly from: string;
  readonly to: string;
  readonly event: string;
}

/** A Mermaid state diagram. Transitions between the same two states share one arrow. */
export function stateDiagram(initial: string, transitions: readonly Transition[]): string {
  const arrows = new Map<string, string[]>();
  for (const { from, to, event } of transitions) {
    const arrow = `${from} --> ${to}`;
    arrows.set(arrow, [...(arrows.get(arrow) ?? []), event]);
  }
  const lines = Array.from(arrows, ([arrow, events]) => `  ${arrow}: ${events.join(", ")}`);
  return ["```mermaid", "stateDiagram-v2", `  [*] --> ${initial}`, ...lines, "```"].join("\n");
}
