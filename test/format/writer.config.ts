import { defineConfig } from "vitest/config";
import baseConfig from "../../vitest.config.js";

/** The fixture writer is not a test, but it uses the test helpers and so runs under Vitest. */
export default defineConfig({
  resolve: baseConfig.resolve,
  test: { ...baseConfig.test, projects: undefined, include: ["test/format/writer.ts"] },
});
