import { given, Scenario, startTestServer, startTime } from "latchlog/testing";
import { expect, onTestFinished, test } from "vitest";
import { dayMs, invitation, invitationEvents } from "./invitation.js";

const ada = { email: "ada@example.com", role: "admin" };

test("an invitation is taken once, by its addressee", async () => {
  const story = given(invitation, invitationEvents.Sent({ ...ada, expiresAt: startTime + 7 * dayMs }));
  (await story.whenAsync("take", { userId: "bob" })).thenRefused("wrong_user");
  (await story.whenAsync("take", { userId: "ada" })).thenAccepted({ role: "admin" });
  (await story.whenAsync("take", { userId: "ada" })).thenRefused("already_used");
});

test("it holds its address, reminds on the sixth day and expires on the seventh", () => {
  const scenario = new Scenario();
  const first = scenario.of(invitation).when("send", ada).thenAccepted();
  scenario.of(invitation, "second").when("send", ada).thenRefused("conflict");
  first.after(6 * dayMs).thenState({ status: "reminded" });
  first.after(dayMs).thenState(undefined);
});

test("it is served, with typed calls", async () => {
  const server = await startTestServer({ actors: [invitation] });
  onTestFinished(server.stop);
  const latch = await server.connect();
  const { id } = await latch.actor(invitation).send(ada);
  expect(await latch.actor(invitation, id).take({ userId: "ada" })).toMatchObject({ role: "admin" });
  expect(await latch.actor(invitation, id).peers()).toMatchObject({ ids: [id] });
});
