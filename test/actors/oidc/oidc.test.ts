import { expect, test } from "vitest";
import { oidcEntity } from "../../../src/actors/oidc/entity.js";
import { oidcFamily } from "../../../src/actors/oidc/family.js";
import { oidcRegistration } from "../../../src/actors/oidc/registration.js";
import { authLimits } from "../../../src/actors/shared/limits.js";
import { Scenario } from "../../../src/testing/index.js";

const payload = { key: "k", data: "YQ==" };
const marginMs = authLimits.oidcMarginSeconds * 1000;

function aGrant() {
  const scenario = new Scenario({ actors: [oidcEntity, oidcFamily] });
  const save = (key: string, ttlSeconds?: number, readInRound?: number) =>
    scenario.of(oidcEntity, key).when("save", {
      model: key.split(":")[0],
      payload,
      ttlSeconds,
      family: { key: "Grant:g", readInRound },
    });
  return { scenario, save, grant: save("Grant:g", 60), family: scenario.of(oidcFamily, "Grant:g") };
}

test("each entity of a grant is freed a margin after it expires, and the family after its last member", () => {
  const { save, grant, family } = aGrant();
  const code = save("AuthorizationCode:c", 60).when("consume").thenAccepted();
  const destroyed = save("AccessToken:a", 60).when("destroy").thenState({ payload: undefined });
  const longest = save("RefreshToken:r", 120);
  const held = () => [grant, code, destroyed, longest, family].map(({ state }) => state?.status);
  grant.after(60_000 + marginMs - 1);
  expect(held()).toEqual(["live", "consumed", "destroyed", "live", "open"]);
  grant.after(1);
  expect(held()).toEqual([undefined, undefined, undefined, "live", "open"]);
  grant.after(60_000);
  expect(held()).toEqual(Array(5).fill(undefined));
});

test.each([86_400, undefined])(
  "a revocation is kept for as long as a token with a TTL of %s",
  (ttlSeconds) => {
    const { save, grant } = aGrant();
    const token = save("RefreshToken:r", ttlSeconds);
    save("AccessToken:a", 600);
    grant.when("destroy").after(86_400_000 + marginMs - 1);
    token.thenState({ status: "live" }).when("find").thenRefused("not_found");
    save("AccessToken:late", 60).thenRefused("revoked");
  },
);

test("clear invalidates one model's tokens, including those saved by a request that began before it", () => {
  const { save, family } = aGrant();
  const [access, refresh] = [save("AccessToken:a", 60), save("RefreshToken:r", 60)];
  family.when("clear", { model: "AccessToken" }).thenAccepted();
  access.when("find").thenRefused("not_found");
  refresh.when("find").thenAccepted({ family: { key: "Grant:g", round: 1 } });
  save("AccessToken:a", 60).thenRefused("revoked");
  save("AccessToken:late", 60, 0).thenRefused("revoked");
  save("RefreshToken:late", 60, 0).thenAccepted();
  save("AccessToken:new", 600, 1).when("find").thenAccepted();
  access.when("find").thenRefused("not_found");
});

test("a reuse revokes any number of tokens with one event", () => {
  const { scenario, save } = aGrant();
  const tokens = Array.from({ length: 100 }, (_, index) => save(`RefreshToken:${index}`, 60));
  tokens[0].when("consume").when("consume").thenRefused("already_used");
  expect(scenario.entries.at(-1).events).toMatchObject([{ type: "Revoked", data: { reason: "reuse" } }]);
  for (const token of tokens) token.when("find").thenRefused("not_found");
});

test("an unsaved claim is freed after the margin, and a saved claim lasts for its TTL", () => {
  const model = "ReplayDetection";
  const proof = new Scenario().of(oidcEntity).when("claim", { model }).after(marginMs).thenState(undefined);
  proof.when("claim", { model }).when("save", { model, payload, ttlSeconds: 3600 });
  proof.after(3_600_000).when("claim", { model }).thenRefused("replay");
  proof.after(marginMs).thenState(undefined);
});

test("a registration token with a TTL is freed after it expires", () => {
  const token = new Scenario().of(oidcRegistration);
  token.when("save", { model: "InitialAccessToken", payload, ttlSeconds: 60 }).thenAccepted();
  token.after(60_000 + marginMs).thenState(undefined);
});
