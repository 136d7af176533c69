import { note, type OutputFlags, printable } from "./output.js";

const redrawMs = 100;
const lineEveryMs = 5000;
const barChars = 24;

/**
 * Reports progress on standard error. On a terminal it draws a bar. Elsewhere it prints a line every few
 * seconds, so a quick job prints nothing. Call `end` before printing anything else, even if the job fails.
 */
export class ProgressReporter {
  private readonly onTerminal = process.stderr.isTTY && process.env.TERM !== "dumb";
  private shownAt = performance.now();
  private drawn = false;

  /** For example, `new ProgressReporter(flags, "replaying", "commits")`. */
  constructor(
    private readonly flags: OutputFlags,
    private readonly label: string,
    private readonly unit: string,
  ) {}

  /** This is cheap enough to call for every item. Omit `total` if it is unknown. */
  update(done: number, total?: number): void {
    const now = performance.now();
    if (now - this.shownAt < (this.onTerminal ? redrawMs : lineEveryMs)) return;
    this.shownAt = now;
    const counts = [done, total].flatMap((count) => count?.toLocaleString("en") ?? []).join(" of ");
    if (!this.onTerminal) {
      note(this.flags, `${this.label}: ${counts} ${this.unit}`, { done, total });
      return;
    }
    const line = printable(`${this.label} ${total ? bar(done / total) : ""}${counts} ${this.unit}`);
    process.stderr.write(`\r${line.slice(0, (process.stderr.columns || 80) - 1)}\x1b[K`);
    this.drawn = true;
  }

  end(): void {
    if (this.drawn) process.stderr.write("\r\x1b[K");
    this.drawn = false;
  }
}

function bar(share: number): string {
  const bounded = Math.min(1, share);
  return `[${"#".repeat(Math.floor(bounded * barChars)).padEnd(barChars, ".")}] ${Math.floor(bounded * 100)}% `;
}
