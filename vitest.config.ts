import { join } from "node:path";
import { defineConfig } from "vitest/config";

const source = join(import.meta.dirname, "src");

export default defineConfig({
  resolve: {
    // One copy of each class, whether a test imports it by name or by path. Child processes get `dist`.
    alias: [{ find: /^latchlog(\/server|\/testing)?$/, replacement: `${source}$1/index.ts` }],
  },
  test: {
    // These bound a hang. No test asserts on how long something takes.
    testTimeout: 90_000,
    hookTimeout: 90_000,
    expect: { poll: { timeout: 45_000, interval: 20 } },
    maxWorkers: 2,
    projects: [
      {
        extends: true,
        test: { name: "main", include: ["{test,examples}/**/*.test.ts"], exclude: ["test/system/**"] },
      },
      // These need programs that npm does not install, such as redis-server.
      { extends: true, test: { name: "system", include: ["test/system/**/*.test.ts"] } },
    ],
  },
});
