import { afterAll, beforeAll, describe, expect, test, vi } from "vitest";
import { builtInActors } from "../../src/actors/index.js";
import { assertPlainJson } from "../../src/engine/base/json.js";
import { Table } from "../../src/engine/state/table.js";
import { Scenario } from "../../src/testing/index.js";
import { sampleOf } from "../support/samples/samples.js";

function deepFreeze(value: unknown): void {
  if (typeof value === "object" && value !== null) Object.values(Object.freeze(value)).forEach(deepFreeze);
}

// A host passes stored states to the built-in actors without copying them. Freeze them, so that a mutation
// throws.
beforeAll(() => {
  const { put } = Table.prototype;
  vi.spyOn(Table.prototype, "put").mockImplementation(function (key, row) {
    if (row !== undefined) assertPlainJson(row.value, "a state");
    deepFreeze(row);
    return put.call(this, key, row);
  });
});
afterAll(() => vi.restoreAllMocks());

/** The shortest history that leads to each state of an actor's chart. */
function historiesOf({ lifecycle }) {
  const histories = new Map([[lifecycle.initial, []]]);
  for (const [status, history] of histories) {
    for (const [type, next] of lifecycle.steps.get(status)) {
      if (!histories.has(next)) histories.set(next, [...history, type]);
    }
  }
  return histories;
}

const commandsOf = (actor) => Object.entries(actor.commands).filter(([, { internal }]) => !internal);

/** Runs one command after a history. Returns its refusal code or "ok", and the new status if that changed. */
async function outcomeOf(actor, status: string, history: string[], name: string) {
  const story = new Scenario({ actors: builtInActors }).of(actor);
  const send = (command: string) => {
    const data = sampleOf(actor.commands[command].input);
    expect(data, `samples.ts makes no input for ${actor.name}.${command}`).toBeDefined();
    return story.whenAsync(command, data);
  };
  // Some commands derive their key from their input. Send a read first, so that the history is stored under
  // that key.
  const locator = commandsOf(actor).find(([, { keyedBy, kind }]) => keyedBy && kind === "query");
  if (locator) await send(locator[0]);
  else if (actor.per === "key") expect(story.key).not.toBe("");
  const dataOf = (type: string) => sampleOf(actor.vocabulary.types.get(type).schema);
  story.given(...history.map((type) => ({ actor: actor.name, type, data: dataOf(type) })));
  await send(name);
  const after = story.state?.status ?? actor.lifecycle.initial;
  return `${story.refusal?.code ?? "ok"}${after === status ? "" : ` > ${after}`}`;
}

const approval = {
  request: { absent: "ok > pending", else: "already_exists" },
  poll: {
    pending: "authorization_pending",
    approved: "ok > redeemed",
    denied: "access_denied",
    redeemed: "invalid_grant",
  },
  review: { pending: "ok", else: "already_decided" },
  approve: { pending: "ok > approved", else: "already_decided" },
  deny: { pending: "ok > denied", else: "already_decided" },
  revoke: { approved: "ok > denied" },
};

const creates = (status: string) => ({ absent: `ok > ${status}`, else: "already_exists" });

/**
 * A case that is not listed gives `not_found` for an absent key, and is otherwise accepted with no change of
 * status.
 */
const expected = {
  authCode: {
    issue: creates("issued"),
    redeem: { issued: "ok > redeemed", else: "invalid_grant" },
    revoke: { issued: "ok > revoked" },
  },
  refreshToken: {
    issue: creates("active"),
    rotate: { revoked: "invalid_grant" },
    inspect: { revoked: "invalid_grant" },
    surrender: { active: "ok > revoked" },
    revoke: { active: "ok > revoked" },
  },
  session: {
    create: creates("active"),
    verify: { ended: "invalid_session" },
    merge: { ended: "invalid_session" },
    extend: { ended: "invalid_session" },
    end: { active: "ok > ended", ended: "invalid_session" },
    revoke: { active: "ok > ended" },
  },
  webSession: {
    save: { absent: "ok > active", ended: "not_found" },
    touch: { ended: "not_found" },
    end: { absent: "ok > ended", active: "ok > ended" },
    get: { ended: "not_found" },
  },
  signOut: { request: creates("pending"), complete: { else: "forbidden" } },
  challenge: {
    issue: creates("open"),
    consume: { open: "mismatch", consumed: "already_used", locked: "too_many_attempts" },
  },
  tokenRevocation: {},
  par: { push: creates("pushed"), consume: { pushed: "ok > consumed", consumed: "invalid_request_uri" } },
  deviceCode: approval,
  ciba: approval,
  userCode: { reserve: creates("reserved") },
  credentialOffer: {
    create: creates("offered"),
    claim: { offered: "ok > claimed", else: "invalid_grant" },
    revoke: { offered: "ok > revoked" },
  },
  vpRequest: {
    open: creates("pending"),
    receive: { pending: "ok > received", else: "invalid_nonce" },
    verify: { pending: "not_received", received: "ok > verified", else: "already_decided" },
    fail: { pending: "not_received", received: "ok > failed", else: "already_decided" },
  },
  samlRequest: { open: creates("open"), consume: { open: "ok > consumed", consumed: "already_used" } },
  oidcEntity: {
    save: { absent: "ok > live", consumed: "already_used", destroyed: "revoked" },
    claim: { absent: "ok > live", else: "replay" },
    consume: { live: "ok > consumed", consumed: "already_used", destroyed: "revoked" },
    destroy: { live: "ok > destroyed", consumed: "ok > destroyed" },
    find: { destroyed: "not_found" },
  },
  oidcRegistration: { save: { absent: "ok > registered" }, destroy: { registered: "ok > absent" } },
  samlAssertion: { record: { absent: "ok > seen", seen: "replay" } },
};

describe.each(builtInActors.map((actor) => [actor.name, actor]))("%s", (_, actor) => {
  // A handler throws here if it emits an event that the chart does not allow, or cannot handle a state.
  test.each([...historiesOf(actor)])("answers every command when %s", async (status, history) => {
    for (const [name, { kind }] of commandsOf(actor)) {
      const outcome = await outcomeOf(actor, status, history, name);
      expect(outcome, name).toMatch(kind === "query" || kind === "search" ? /^\w+$/ : /^\w+( > \w+)?$/);
      if (!Object.hasOwn(expected, actor.name)) continue;
      const row = expected[actor.name][name] ?? {};
      const byDefault = status === "absent" && kind !== "search" ? "not_found" : (row.else ?? "ok");
      expect(outcome, name).toBe(row[status] ?? byDefault);
    }
  });
});

test("the expectations name only actors, commands and states that exist", () => {
  for (const [name, rows] of Object.entries(expected)) {
    const { commands, lifecycle } = builtInActors.find((actor) => actor.name === name);
    expect(Object.keys(commands)).toEqual(expect.arrayContaining(Object.keys(rows)));
    expect([...lifecycle.steps.keys(), "else"]).toEqual(
      expect.arrayContaining(Object.values(rows).flatMap(Object.keys)),
    );
  }
});
