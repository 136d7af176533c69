import { test } from "vitest";
import { par } from "../../../src/index.js";
import { given } from "../../../src/testing/index.js";
import { aSecret } from "../../support/samples/oauth.js";

const { proof, verifier } = aSecret();
const pushed = (parameters) => given(par).when("push", { verifier, clientId: "app", parameters });

test("another client can neither read nor spend a pushed request", () => {
  pushed({ client_id: "app", state: "s" })
    .when("consume", { proof, clientId: "other" })
    .thenRefused("invalid_request_uri")
    .when("consume", { proof, clientId: "app" })
    .thenAccepted({ parameters: { client_id: "app", state: "s" } });
});

test.each([
  [{ request_uri: "urn:x" }, "invalid_request"],
  [{ client_id: "other" }, "invalid_request"],
  [{ client_secret: "s" }, "invalid_input"],
])("%j is refused as %s", (parameters, code) => {
  pushed(parameters).thenRefused(code).thenEvents();
});
