import { spawnSync } from "node:child_process";
import { expect, test } from "vitest";

test("the types of a user's actors and projections are inferred from their definitions", () => {
  const options =
    "--ignoreConfig --noEmit --strict --skipLibCheck --module nodenext --target es2023 --types node";
  const { status, stdout } = spawnSync(
    "npx",
    ["tsc", ...options.split(" "), "test/engine/model/inference.ts"],
    {
      encoding: "utf8",
    },
  );
  expect({ status, stdout }).toEqual({ status: 0, stdout: "" });
});
