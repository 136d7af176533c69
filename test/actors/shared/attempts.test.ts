import { describe, expect, test } from "vitest";
import { challenge, credentialOffer } from "../../../src/index.js";
import { given, Scenario } from "../../../src/testing/index.js";
import { aSecret } from "../../support/samples/oauth.js";

const { proof, verifier } = aSecret();
const offer = { verifier, userId: "ada", configurationIds: ["pid"] };
const otp = { type: "otp", value: "493817" };

describe.each([
  {
    name: "a challenge",
    start: (more) => given(challenge).when("issue", { ...otp, ...more }),
    guess: (story, value) => story.when("consume", { ...otp, value }),
    codes: ["mismatch", "too_many_attempts"],
  },
  {
    name: "a transaction code",
    start: (more) => given(credentialOffer).when("create", { ...offer, txCode: otp.value, ...more }),
    guess: (story, txCode) => story.when("claim", { proof, txCode }),
    codes: ["invalid_grant", "invalid_grant"],
  },
])("$name", ({ start, guess, codes: [wrong, locked] }) => {
  test.each([undefined, 1, 20])(
    "with maxAttempts %s, accepts the last allowed attempt and is locked after it",
    (maxAttempts) => {
      function afterMisses(misses: number) {
        const story = start({ maxAttempts });
        for (let i = 0; i < misses; i++) guess(story, "000000").thenRefused(wrong);
        return guess(story, otp.value);
      }
      afterMisses((maxAttempts ?? 5) - 1).thenAccepted({});
      afterMisses(maxAttempts ?? 5)
        .thenRefused(locked)
        .thenState({ status: "locked" });
    },
  );
});

test("a challenge cannot be consumed as another type", () => {
  const story = given(challenge)
    .when("issue", otp)
    .when("consume", { ...otp, type: "password-reset" });
  expect(story.refusal).toMatchObject({ code: "mismatch", details: { attemptsLeft: 4 } });
});

test("two challenges with one value look different in the log", () => {
  const scenario = new Scenario();
  const macOf = () => scenario.of(challenge).when("issue", otp).state.mac;
  expect(macOf()).not.toBe(macOf());
});

test("a wrong proof, or a missing or unexpected transaction code, does not use up an offer's attempts", () => {
  given(credentialOffer)
    .when("create", { ...offer, txCode: "1234" })
    .when("claim", { proof: verifier, txCode: "0000" })
    .thenRefused("invalid_grant")
    .when("claim", { proof })
    .thenRefused("invalid_request")
    .thenState({ attemptsLeft: 5 });
  given(credentialOffer)
    .when("create", offer)
    .when("claim", { proof, txCode: "1234" })
    .thenRefused("invalid_request");
});

test("a second claim of an offer is audited as a replay, like that of any one-time value", () => {
  const scenario = new Scenario();
  scenario.of(credentialOffer).when("create", offer).when("claim", { proof }).when("claim", { proof });
  expect(scenario.entries.at(-1).audit.metadata).toEqual({ reason: "replay" });
});
