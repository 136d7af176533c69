import { expect, test } from "vitest";
import { check } from "./harness/checker.js";
import { History } from "./harness/history.js";

const partition = "1.control.enam.0";

/** Builds a synthetic history. By default, each call is sent after the previous one has ended. */
function historyBuilder() {
  const history = Object.assign(new History(), { complete: true });
  const commits = [];
  history.log.set(partition, commits);

  function call(command, data, more = {}) {
    const at = history.calls.length * 10;
    const [actor, name] = command.split(".");
    const request = { tenant: "a", actor, command: name, data };
    history.calls.push({ tag: `c${at}`, request, via: "queued", sentAt: at, endedAt: at + 5, ...more });
    return history.calls.at(-1);
  }

  /** Logs a call in its own commit, and returns the matching reply. */
  function log({ tag, request }, outcome, events = []) {
    const counter = commits.length + 1;
    const entries = [{ ...request, key: "k", correlationId: tag, events, ...outcome }];
    const prev = commits.at(-1)?.hash ?? "";
    commits.push({ counter, epoch: 1, time: counter, seenAt: 100, prev, hash: `h${counter}`, entries });
    return { ok: !outcome.error, ...outcome, position: `log:${partition}:${counter}` };
  }

  const answer = (sent, ...logged) => Object.assign(sent, { reply: log(sent, ...logged) });
  const use = (code) =>
    typeof code === "object"
      ? code
      : { code, position: code === "ok" && log(call("x.use"), { result: {} }).position };
  const read = (version, more) => {
    const reply = version ? { ok: true, result: { version } } : { ok: false, error: { code: "not_found" } };
    return call("version.deployed", web(), { isRead: true, mayBeRefused: ["not_found"], reply, ...more });
  };
  return {
    history,
    commits,
    call,
    log,
    answer,
    read,
    next: (more) => call("version.next", undefined, more),
    write: (version, more) => answer(call("version.register", web(version), more), { result: {} }),
    race: (more) => call("dpopJti.record", {}, { oneTime: "j", mayBeRefused: ["replay"], ...more }),
    uses: (...codes) => history.races.push({ thing: "code", refusal: "used", uses: codes.map(use) }),
    rotations: (...codes) => history.chains.push({ familyId: "k", uses: codes.map(use) }),
    broken: () => [...new Set(check(history).map(({ rule }) => rule))],
  };
}

const web = (version) => ({ service: "web", version });
const versionResult = (version) => ({ result: { version } });
const discarded = { code: "invalid_grant", mayBeDiscarded: true };
const refused = (code) => ({ error: { code } });
const together = { sentAt: 0, endedAt: 1000 };

test.each<[string, (builder: ReturnType<typeof historyBuilder>) => unknown]>([
  ["sequential commands", (s) => [1, 2, 3].map((version) => s.answer(s.next(), versionResult(version)))],
  ["a command with an unknown outcome that was not applied", (s) => s.next({ unknown: "timeout" })],
  [
    "a command with an unknown outcome that is applied after a later command",
    (s) => {
      const late = s.next({ unknown: "unavailable", sequence: "line" });
      s.answer(s.next({ sequence: "line" }), versionResult(1));
      s.log(late, versionResult(2));
    },
  ],
  [
    "overlapping commands in either order",
    (s) =>
      [s.next(together), s.next(together)].reverse().map((call, at) => s.answer(call, versionResult(at + 1))),
  ],
  [
    "a late duplicate that is refused because its deadline has passed",
    (s) => s.log(s.answer(s.next(), versionResult(1)), refused("deadline_exceeded")),
  ],
  [
    "a race whose winner got no reply",
    (s) => [s.log(s.race({ unknown: "timeout" }), { result: {} }), s.answer(s.race(), refused("replay"))],
  ],
  ["one winner among typed calls", (s) => s.uses("used", "ok", "overloaded")],
  ["a value that a clock reset discarded", (s) => [s.uses(discarded), s.rotations(discarded)]],
  ["a race with no winner if one outcome is unknown", (s) => s.uses("used", "outcome_unknown")],
  [
    "refresh token rotations that end with an unknown outcome",
    (s) => s.rotations("ok", "ok", "outcome_unknown"),
  ],
  [
    "reads of the old value and then the new one during a write",
    (s) => [s.read(undefined), s.write("v1"), s.write("v2", together), s.read("v1"), s.read("v2")],
  ],
])("the checker accepts %s", (_, build) => {
  const builder = historyBuilder();
  build(builder);
  expect(builder.broken()).toEqual([]);
});

test.each<[string, string, (builder: ReturnType<typeof historyBuilder>) => unknown]>([
  [
    "a reply with no entry",
    "lost",
    (s) => s.next({ reply: { ok: true, ...versionResult(1), position: "p" } }),
  ],
  ["an enqueued command with no entry", "lost", (s) => s.next({ enqueued: true })],
  ["a command applied twice", "twice", (s) => s.log(s.answer(s.next(), versionResult(1)), versionResult(2))],
  [
    "a reply whose result differs from the log",
    "reply",
    (s) => Object.assign(s.answer(s.next(), versionResult(1)).reply, versionResult(2)),
  ],
  [
    "a reply whose position differs from the log",
    "reply",
    (s) => Object.assign(s.answer(s.next(), versionResult(1)).reply, { position: `log:${partition}:2` }),
  ],
  [
    "a command that was rejected but also applied",
    "reply",
    (s) => s.log(s.next({ reply: { ok: false, ...refused("overloaded") } }), versionResult(1)),
  ],
  [
    "a refusal with an unexpected code",
    "reply",
    (s) => s.next({ reply: { ok: false, ...refused("internal") } }),
  ],
  ["an error with an unexpected code", "reply", (s) => s.next({ unknown: "stream_missing" })],
  [
    "two winners, one of which got no reply",
    "oneWinner",
    (s) => [s.log(s.race({ unknown: "timeout" }), { result: {} }), s.answer(s.race(), { result: {} })],
  ],
  ["a race with only losers", "oneWinner", (s) => s.answer(s.race(), refused("replay"))],
  ["two winners among typed calls", "race", (s) => s.uses("ok", "used", "ok")],
  ["two winners, even after a clock reset", "race", (s) => s.uses("ok", discarded, "ok")],
  ["only losers among typed calls", "race", (s) => s.uses("used", "overloaded")],
  ["a loser with the wrong refusal", "race", (s) => s.uses("ok", "not_found")],
  ["a winner with no entry", "lostUse", (s) => [s.uses("ok"), s.commits.pop()]],
  [
    "a refused rotation by a refresh token's only holder",
    "family",
    (s) => s.rotations("ok", "invalid_grant"),
  ],
  [
    "a refresh token family that is revoked without token reuse",
    "family",
    (s) => [s.rotations("ok"), s.log(s.call("refreshToken.rotate"), refused("x"), [{ type: "Revoked" }])],
  ],
  [
    "a gap in the versions",
    "gapless",
    (s) => [1, 3].map((version) => s.answer(s.next(), versionResult(version))),
  ],
  [
    "a repeated version",
    "gapless",
    (s) => [1, 1].map((version) => s.answer(s.next(), versionResult(version))),
  ],
  [
    "a lower version for a later call",
    "linearizable",
    (s) => [s.next(), s.next()].reverse().map((call, at) => s.answer(call, versionResult(at + 1))),
  ],
  ["a stale read", "linearizable", (s) => [s.write("v1"), s.write("v2"), s.read("v1")]],
  ["a read that misses the only write", "linearizable", (s) => [s.write("v1"), s.read(undefined)]],
  ["a read of what was written later", "linearizable", (s) => [s.read("v1"), s.write("v1")]],
  ["a read of what was never stored", "linearizable", (s) => s.read("v1")],
  [
    "reads of the new value and then the old one during a write",
    "linearizable",
    (s) => [s.write("v1"), s.write("v2", together), s.read("v2"), s.read("v1")],
  ],
  [
    "a publisher's commands out of order",
    "order",
    (s) =>
      [1, 2]
        .map(() => s.next({ sequence: "line", enqueued: true }))
        .reverse()
        .map((call, at) => s.log(call, versionResult(at + 1))),
  ],
  [
    "a follower that missed a revocation",
    "followers",
    (s) => {
      for (const type of ["Created", "Revoked"]) s.answer(s.call("apiKey.x"), { result: {} }, [{ type }]);
      s.history.followers.push({ name: "f", actor: "apiKey", state: new Map([["k", "valid"]]) });
    },
  ],
  [
    "a follower with state that is not in the log",
    "followers",
    (s) => s.history.followers.push({ name: "f", actor: "dpopJti", state: new Map([["j", "seen"]]) }),
  ],
  [
    "a key that is accepted after it was revoked everywhere",
    "everywhere",
    (s) => s.history.afterEverywhere.push({ follower: "f", key: "k", valid: true }),
  ],
  [
    "a fork in the hash chain",
    "chain",
    (s) => [s.write("v1"), s.write("v2"), Object.assign(s.commits[1], { prev: "other" })],
  ],
  [
    "a missing commit",
    "chain",
    (s) => [s.write("v1"), s.commits.push({ ...s.commits[0], counter: 3, prev: "h1", entries: [] })],
  ],
  [
    "a success without a quorum",
    "outage",
    (s) => [s.write("v1"), s.history.outages.push({ from: -1, to: 9 })],
  ],
  ["a commit from the future", "clock", (s) => [s.write("v1"), Object.assign(s.commits[0], { time: 1e9 })]],
  [
    "a violation that the harness recorded during the run",
    "recovery",
    (s) => s.history.incidents.push({ rule: "recovery", problem: "" }),
  ],
])("the checker finds %s", (_, rule, build) => {
  const builder = historyBuilder();
  build(builder);
  expect(builder.broken()).toEqual([rule]);
});

test.each([
  [1, []],
  [2, ["followers"]],
])("a follower may lack a jti only if the jti has expired (expiry time: %i)", (expiresAt, broken) => {
  const s = historyBuilder();
  s.answer(s.call("dpopJti.x"), { result: {} }, [{ type: "Recorded", data: { jti: "j", expiresAt } }]);
  s.history.followers.push({ name: "f", actor: "dpopJti", state: new Map() });
  expect(s.broken()).toEqual(broken);
});
