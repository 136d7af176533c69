// The rules of an actor are tested with no server, on a clock that the test moves.
import { given, Scenario, startTime } from "latchlog/testing";
import { expect, test } from "vitest";
import { invitation, invitationEvents, teamRoster } from "./invitation.js";

const { Issued, Accepted } = invitationEvents;
const weekMs = 7 * 86_400_000;
const issued = Issued({ team: "core", email: "ada@example.com", lapsesAt: startTime + weekMs });

test("an invitation is good for a week", () => {
  given(invitation).when("issue", { team: "core", email: "ada@example.com" }).thenEvents(issued);
});

test("it is accepted once", () => {
  given(invitation, issued)
    .when("accept", { user: "ada" })
    .thenAccepted({ team: "core" })
    .thenEvents(Accepted({ user: "ada" }))
    .when("accept", { user: "eve" })
    .thenRefused("already_used");
});

test("it lapses by itself", () => {
  given(invitation, issued)
    .after(weekMs - 1)
    .thenState({ status: "open" })
    .after(1)
    .thenState({ status: "lapsed" })
    .when("accept", { user: "ada" })
    .thenRefused("lapsed");
});

test("whoever accepts is on the team's roster", () => {
  const scenario = new Scenario();
  scenario.of(invitation).given(issued).when("accept", { user: "ada" });
  const roster = scenario.project(teamRoster, { tenant: "default" });
  expect(roster.isMember("core", "ada")).toBe(true);
  expect(roster.isMember("other", "ada")).toBe(false);
});
