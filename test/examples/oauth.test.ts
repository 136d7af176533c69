import { expect, onTestFinished, test, vi } from "vitest";

test("the example runs sign-in, code, refresh, theft and revocation", async () => {
  const log = vi.spyOn(console, "log").mockImplementation(() => {});
  onTestFinished(() => log.mockRestore());
  await import("../../examples/oauth.js");
  expect(log.mock.calls.flat()).toEqual([
    "signed in: ada",
    "the code without its verifier: invalid_grant",
    "the code with its verifier: mail:read",
    "refreshed: ada",
    "the thief's copy: invalid_grant",
    "the client's own, after that: invalid_grant",
    "audit log: reuse",
    "audit log: revoked",
    "the access token is valid: false",
    "the cookie is valid: false",
  ]);
});
