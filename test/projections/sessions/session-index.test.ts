import { expect, test } from "vitest";
import { signOut } from "../../../src/actors/sessions/sign-out.js";
import { session, sessionIndex } from "../../../src/index.js";
import { Scenario } from "../../../src/testing/index.js";
import { aSecret } from "../../support/samples/oauth.js";

const reasonOf = (verdict) => verdict.reason ?? "valid";

function signIn(scenario: Scenario, userId = "ada") {
  const { secret, proof, verifier } = aSecret();
  const story = scenario.of(session).when("create", { userId, verifier });
  return { story, proof, verifier, token: `${story.key}.${secret}` };
}

test("the index accepts a session until its exact expiry, from the log or from a snapshot", () => {
  const scenario = new Scenario();
  const { story, proof, token } = signIn(scenario);
  const from = scenario.snapshot();
  story
    .after(1000)
    .when("extend", { proof })
    .when("merge", { proof, data: { cart: [1] } });
  const views = [scenario.project(sessionIndex), scenario.project(sessionIndex, { from })];
  scenario.after(3_599_999);
  for (const { verify } of views) {
    verify(token).session.data.cart.push(2);
    expect(verify(token)).toEqual({ valid: true, session: story.when("get").result });
  }
  scenario.after(1);
  expect(views.map(({ verify }) => reasonOf(verify(token)))).toEqual(["unknown", "unknown"]);
});

test("the index accepts only the real token, in its own tenant, and only while the follower is fresh", () => {
  const scenario = new Scenario();
  const { story, proof, verifier, token } = signIn(scenario);
  const { verify } = scenario.project(sessionIndex, { allTenants: true });
  const wrong = [undefined, {}, story.key, `${story.key}.${proof}`, `${story.key}.${verifier}`];
  expect(wrong.map((each) => reasonOf(verify(each, { tenant: "default" })))).toEqual(
    wrong.map(() => "unknown"),
  );
  expect(["default", "other"].map((tenant) => reasonOf(verify(token, { tenant })))).toEqual([
    "valid",
    "unknown",
  ]);
  expect(reasonOf(scenario.project(sessionIndex, { isFresh: () => false }).verify(token))).toBe("stale");
});

test("a sign-out applies as soon as it is requested, to the sessions that the user had then", () => {
  const scenario = new Scenario();
  const [before, others, ended] = [signIn(scenario), signIn(scenario, "bo"), signIn(scenario, "bo")];
  ended.story.when("revoke");
  scenario.of(signOut).when("request", { userId: "ada" });
  scenario.of(signOut).when("request", { userId: "bo", clientId: "app" }).after(1);
  const after = signIn(scenario);
  for (const start of [{}, { from: scenario.snapshot() }]) {
    const { verify } = scenario.project(sessionIndex, start);
    const verdicts = [before, after, others, ended].map(({ token }) => reasonOf(verify(token)));
    expect(verdicts).toEqual(["revoked", "valid", "valid", "revoked"]);
  }
});
