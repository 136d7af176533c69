import { isDeepStrictEqual } from "node:util";
import { limits } from "../../../src/engine/base/limits.js";
import {
  type Call,
  definite,
  entriesIn,
  groupBy,
  type History,
  indefinite,
  type Logged,
  type Use,
  type Violation,
} from "./history.js";
import { firstInversion, type LinearizedCall } from "./linearizable.js";

interface RuleInput extends History {
  readonly entries: readonly Logged[];
  /** The entries of one call, in the log's order. */
  entriesOf(call: Call): readonly Logged[];
}

type Rule = (input: RuleInput) => Iterable<[problem: string, evidence: unknown]>;

const isAccepted = ({ entry }: Logged) => entry.error === undefined;

/** Whether a use got the answer that an unknown value gets, after a clock reset that may have discarded the value. */
const isDiscarded = ({ code = "", mayBeDiscarded }: Use) =>
  mayBeDiscarded && /^(not_found$|invalid_)/.test(code);

/** The rules share no logic with the engine, so that an engine bug cannot also be present in the check. */
const rules: Record<string, Rule> = {
  *lost({ calls, entriesOf, complete }) {
    if (!complete) return;
    for (const call of calls) {
      const isAcknowledged = call.enqueued || call.reply?.position !== undefined;
      if (isAcknowledged && !call.isRead && entriesOf(call).length === 0) {
        yield ["an acknowledged command is not in the log", call];
      }
    }
  },

  *lostUse({ races, chains, entries, complete }) {
    if (!complete) return;
    const accepting = new Set(
      entries.filter(isAccepted).map(({ partition, counter }) => `${partition}:${counter}`),
    );
    for (const use of [...races, ...chains].flatMap(({ uses }) => uses)) {
      if (use.code === "ok" && !accepting.has(use.position.split(":").slice(-2).join(":"))) {
        yield ["an acknowledged use is not in the log", use];
      }
    }
  },

  *twice({ calls, entriesOf }) {
    for (const call of calls) {
      // A duplicate that arrives after its ID has expired is refused with `deadline_exceeded`. That refusal is logged,
      // but is not a second decision.
      const decisions = entriesOf(call).filter(({ entry }) => entry.error?.code !== "deadline_exceeded");
      if (decisions.length > 1) yield ["a command was decided more than once", { call, decisions }];
    }
  },

  *reply({ calls, entriesOf }) {
    for (const call of calls) {
      const { reply, unknown, mayBeRefused = [] } = call;
      // After a resharding, a late copy can be refused for its deadline in another partition, and partitions have no
      // common order. The reply must agree with the copy that was decided.
      const entries = entriesOf(call);
      const first =
        entries.find(({ entry }) => entry.error?.code !== "deadline_exceeded") ??
        entries.find(({ partition, counter }) => reply?.position?.endsWith(`:${partition}:${counter}`)) ??
        entries[0];
      const code = reply?.ok === false ? reply.error.code : unknown;
      if (
        code !== undefined &&
        ![...mayBeRefused, ...(reply ? definite : ["overloaded", ...indefinite])].includes(code)
      ) {
        yield [`a call ended with the unexpected code ${code}`, call];
      }
      if (reply === undefined || first === undefined) continue;
      const { partition, counter, entry } = first;
      const agrees = reply.ok ? isDeepStrictEqual(reply.result, entry.result) : entry.error?.code === code;
      if (!agrees || !reply.position?.endsWith(`:${partition}:${counter}`)) {
        yield ["a reply differs from the log", { call, first }];
      }
    }
  },

  *oneWinner({ calls, entriesOf, complete }) {
    for (const [value, contenders] of groupBy(calls, (call) => call.oneTime)) {
      const winners = contenders.filter((call) => call.reply?.ok || entriesOf(call).some(isAccepted));
      const someLost = contenders.some(({ reply, mayBeRefused }) =>
        mayBeRefused?.includes(reply?.error?.code),
      );
      if (winners.length > 1) yield [`${value} has ${winners.length} winners`, winners];
      if (winners.length === 0 && someLost && complete) yield [`${value} has only losers`, contenders];
    }
  },

  *race({ races }) {
    for (const race of races) {
      const { thing, refusal, uses } = race;
      // The refusal of a discarded value says nothing about who won. Two winners are still a violation.
      const codes = uses.map((use) => (isDiscarded(use) ? undefined : use.code) ?? "outcome_unknown");
      const winners = codes.filter((code) => code === "ok").length;
      const isKnown = !codes.some((code) => indefinite.includes(code));
      const unexpected = codes.find((code) => !["ok", refusal, ...definite, ...indefinite].includes(code));
      if (unexpected) yield [`a call ended with the unexpected code ${unexpected}`, race];
      // A reservation grants no access. Once a clock reset has discarded it, the same code can be reserved again.
      const isReservedAgain = refusal === "already_exists" && uses.some((use) => use.mayBeDiscarded);
      if (winners > (isReservedAgain ? 2 : 1)) yield [`one ${thing} has ${winners} winners`, race];
      if (winners === 0 && isKnown && codes.includes(refusal)) yield [`one ${thing} has only losers`, race];
    }
  },

  *family({ chains, entries }) {
    const byFamily = groupBy(entries, ({ entry }) =>
      entry.actor === "refreshToken" ? entry.key : undefined,
    );
    for (const { familyId, uses } of chains) {
      const events = (byFamily.get(familyId) ?? []).flatMap(({ entry }) =>
        entry.events.map(({ type }) => type),
      );
      const refused = uses.find(
        (use) => use.code && !isDiscarded(use) && !["ok", ...definite, ...indefinite].includes(use.code),
      );
      if (refused) yield [`the holder of ${familyId} was refused`, refused];
      if (events.includes("Revoked")) yield [`${familyId} was revoked without token reuse`, uses.slice(-3)];
    }
  },

  *gapless({ entries }) {
    const advances = entries.filter((each) => isCommand(each.entry, "version.next") && isAccepted(each));
    for (const [tenant, all] of groupBy(advances, ({ entry }) => entry.tenant)) {
      const wrong = all.findIndex(({ entry }, index) => entry.result.version !== index + 1);
      if (wrong !== -1) yield [`${tenant}'s version ${wrong + 1} has another number`, all[wrong]];
    }
  },

  *linearizable({ calls, entriesOf, complete }) {
    // A tenant's counter and its registered version are two objects, and each is checked alone.
    const objectOf = ({ request }: Call) =>
      request.actor === "version" ? `${request.tenant}/${request.data?.service ?? "counter"}` : undefined;
    for (const [object, all] of groupBy(calls, objectOf)) {
      const linearized: LinearizedCall[] = all.flatMap((call) =>
        entriesOf(call)
          .filter(isAccepted)
          .map(({ rank }) => ({ call, point: rank })),
      );
      const written = new Map(linearized.map(({ call, point }) => [call.request.data?.version, point]));
      for (const call of all.filter(({ isRead }) => isRead)) {
        const { reply } = call;
        if (reply?.error?.code === "not_found") linearized.push({ call, point: -1 });
        if (!reply?.ok) continue;
        const point = written.get(reply.result.version);
        if (point !== undefined) linearized.push({ call, point: point + 0.5 });
        else if (complete) yield [`a read of ${object} saw what the log does not hold`, call];
      }
      const inversion = firstInversion(linearized);
      if (inversion) yield [`a call to ${object} took effect before one that had already ended`, inversion];
    }
  },

  *order({ calls, entriesOf }) {
    // Ignore commands that timed out or were retried. They may arrive at any time, so their order is not guaranteed.
    const kept = calls.filter(({ enqueued, reply, retried }) => (enqueued || reply) && !retried);
    for (const [sequence, all] of groupBy(kept, (call) => call.sequence)) {
      const logged = all.flatMap((call) => entriesOf(call).slice(0, 1));
      const wrong = logged.findIndex(({ rank }, index) => rank < logged[index - 1]?.rank);
      if (wrong !== -1) yield [`${sequence} is out of order`, logged.slice(wrong - 1, wrong + 1)];
    }
  },

  *followers({ followers, entries, log }) {
    // Ignore expired jtis. A snapshot omits them, but a follower that applied their events may still hold them.
    const end = Math.max(0, ...[...log.values()].map((commits) => commits.at(-1)?.time ?? 0));
    const expired = new Set(
      entries
        .flatMap(({ entry }) => entry.events)
        .flatMap(({ type, data }) => (type === "Recorded" && data.expiresAt <= end ? [data.jti] : [])),
    );
    for (const { name, actor, tenant, state } of followers) {
      const replayed = replay(
        entries.filter(({ entry }) => entry.actor === actor && entry.tenant === (tenant ?? entry.tenant)),
      );
      const key = [...replayed.keys(), ...state.keys()].find(
        (each) => state.get(each) !== replayed.get(each) && !expired.has(each),
      );
      if (key === undefined) continue;
      yield [`${name} differs from a replay`, { key, follower: state.get(key), replay: replayed.get(key) }];
    }
  },

  *everywhere({ afterEverywhere }) {
    for (const answer of afterEverywhere) {
      if (answer.valid) yield ["a follower accepted a key that was revoked everywhere", answer];
    }
  },

  *chain({ log }) {
    for (const [partition, commits] of log) {
      const wrong = commits.findIndex((commit, index) => {
        const { hash = "", epoch = 0, time = 0 } = commits[index - 1] ?? {};
        return (
          commit.counter !== index + 1 ||
          commit.prev !== hash ||
          commit.epoch < epoch ||
          (commit.time < time && !commit.isClockReset)
        );
      });
      if (wrong === -1) continue;
      const around = commits.slice(Math.max(0, wrong - 1), wrong + 1).map(({ entries: _, ...head }) => head);
      yield [`${partition} has a gap or a fork`, around];
    }
  },

  *outage({ calls, outages }) {
    for (const { from, to } of outages) {
      for (const call of calls.filter(({ sentAt, endedAt }) => sentAt > from && endedAt < to)) {
        if (call.enqueued || call.reply?.ok) yield ["a call succeeded while NATS had no quorum", call];
      }
    }
  },

  // Expiry depends only on commit time, so a commit dated in the future would expire state early. The jti workload also
  // checks for that effect, by replaying old jtis.
  *clock({ log, clockErrors }) {
    const latestAt = (seenAt: number) =>
      Math.max(
        seenAt,
        ...clockErrors.map(({ aheadMs, from, to }) => (seenAt < from ? 0 : Math.min(seenAt, to) + aheadMs)),
      );
    for (const [partition, commits] of log) {
      const early = commits.find(({ time, seenAt }) => time > latestAt(seenAt) + limits.clockSkewMs);
      if (early) yield [`a commit in ${partition} is dated in the future`, early];
    }
  },
};

function isCommand({ actor, command }: Logged["entry"], name: string): boolean {
  return `${actor}.${command}` === name;
}

function replay(entries: readonly Logged[]): Map<string, string> {
  const state = new Map<string, string>();
  for (const { entry } of entries) {
    for (const { type, data } of entry.events) {
      if (type === "Created") state.set(entry.key, "valid");
      if (type === "Revoked") state.set(entry.key, "revoked");
      if (type === "Recorded") state.set(data.jti, "seen");
    }
  }
  return state;
}

export function check(history: History): Violation[] {
  const entries = entriesIn(history);
  // A reaction's command inherits the correlation ID of the call that caused it. Do not count it as a duplicate.
  const called = entries.filter(({ entry }) => !entry.caller?.startsWith("_reaction-"));
  const byTag = groupBy(called, ({ entry }) => entry.correlationId);
  const input = { ...history, entries, entriesOf: ({ tag }: Call) => byTag.get(tag) ?? [] };
  const broken = Object.entries(rules).flatMap(([rule, find]) =>
    Array.from(find(input), ([problem, evidence]) => ({ rule, problem, evidence })),
  );
  return [...broken, ...history.incidents];
}
