import { onTestFinished } from "vitest";

const fileCleanUps: (() => unknown)[] = [];

/** Runs `undo`, newest first, when the current test ends or, from `beforeAll`, when the file does. */
export function cleanUp(undo: () => unknown): void {
  try {
    onTestFinished(async () => void (await undo()));
  } catch {
    fileCleanUps.push(undo);
  }
}

export async function undoFile(): Promise<void> {
  for (const undo of fileCleanUps.splice(0).reverse()) await undo();
}
