import { test } from "vitest";
import { samlAssertion, samlRequest } from "../../../src/index.js";
import { given } from "../../../src/testing/index.js";

const named = { issuer: "https://sp.example", id: "_1" };

test("a request is not found under another issuer, or as an artifact", () => {
  const story = given(samlRequest).when("open", { ...named, data: { relayState: "/home" } });
  story.when("consume", { ...named, issuer: "https://other.example" }).thenRefused("not_found");
  story.when("consume", { ...named, kind: "artifact" }).thenRefused("not_found");
  story.when("consume", named).thenAccepted({ data: { relayState: "/home" } });
});

test("one issuer cannot use up another's assertion IDs", () => {
  given(samlAssertion)
    .when("record", { ...named, issuer: "https://other.example" })
    .when("record", named)
    .thenAccepted();
});
