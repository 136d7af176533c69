import { expect, test } from "vitest";
import { authLimits } from "../../../src/actors/shared/limits.js";
import { version } from "../../../src/actors/system/version.js";
import { versionEvents } from "../../../src/events/system/version.js";
import { given, Scenario, startTime } from "../../../src/testing/given.js";

test("each tenant counts from 1", () => {
  const scenario = new Scenario();
  const results = ["a", "a", "b", "a"].map((tenant) => scenario.of(version, { tenant }).when("next").result);
  expect(results).toEqual([{ version: 1 }, { version: 2 }, { version: 1 }, { version: 3 }]);
});

test("a service's version is the last one registered", () => {
  const service = "__proto__";
  const story = given(version).when("deployed", { service }).thenRefused("not_found");
  story.when("register", { service, version: "a" }).after(1).when("register", { service, version: "b" });
  story.after(1).when("register", { service, version: "b" }).thenAccepted().thenEvents();
  story.when("deployed", { service }).thenAccepted({ version: "b", registeredAt: startTime + 1 });
  story.when("next").thenAccepted({ version: 1 });
});

test("at the limit of services, only existing services can register", () => {
  const all = Array.from({ length: authLimits.services }, (_, i) =>
    versionEvents.Registered({ service: `s${i}`, version: "1" }),
  );
  const story = given(version, ...all)
    .when("register", { service: "new", version: "1" })
    .thenRefused("too_many_services");
  story.when("register", { service: "s0", version: "2" }).thenAccepted();
});
