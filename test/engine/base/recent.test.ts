import { expect, onTestFinished, test, vi } from "vitest";
import { Recent } from "../../../src/engine/base/recent.js";

test("a flood of keys leaves no more than the bound, and spares a key in use", () => {
  const cache = new Recent<number>(10, 60_000);
  cache.set("busy", -1);
  for (let i = 0; i < 1000; i++) {
    cache.set(String(i), i);
    expect(cache.get("busy")).toBe(-1);
  }
  for (let i = 0; i < 990; i++) expect(cache.get(String(i))).toBeUndefined();
});

test("a value that is idle for two turns is dropped", () => {
  vi.useFakeTimers();
  onTestFinished(() => void vi.useRealTimers());
  const cache = new Recent<string>(10, 1000);
  for (const key of ["idle", "busy"]) cache.set(key, key);
  for (let turn = 0; turn < 2; turn++) {
    vi.advanceTimersByTime(1000);
    expect(cache.get("busy")).toBe("busy");
  }
  expect(cache.get("idle")).toBeUndefined();
});
