import { defineConfig } from "vitest/config";
import baseConfig from "../../vitest.config.js";

/** The writer uses the tests' helpers, and so their runner, but is no test. */
export default defineConfig({
  resolve: baseConfig.resolve,
  test: { ...baseConfig.test, projects: undefined, include: ["test/format/writer.ts"] },
});
