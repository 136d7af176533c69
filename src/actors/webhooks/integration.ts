import { createMachine } from "xstate";
import { z } from "zod";
import { LatchlogError } from "../../engine/base/errors.js";
import { defineActor } from "../../engine/model/actor.js";
import { command, query } from "../../engine/model/command.js";
import { accept, refuse } from "../../engine/model/decision.js";
import type { Event } from "../../engine/model/events.js";
import { index } from "../../engine/model/rows.js";
import { search } from "../../engine/model/search.js";
import type { Actor, PrepareContext } from "../../engine/model/types.js";
import { integrationEvents, webhookEvents } from "../../events/webhooks/webhooks.js";
import { noInput } from "../shared/fields.js";
import { webhooks } from "../shared/groups.js";
import { authLimits } from "../shared/limits.js";
import { secondsAfter } from "../shared/one-time.js";
import { changed, changesTo } from "../shared/patch.js";
import { Backlog } from "./backlog.js";
import { deliverCommand } from "./deliver.js";
import { changedSettings, fingerprint, newSettings, signingSecret } from "./settings.js";
import {
  enable,
  everyIntegration,
  type IntegrationSettings,
  type IntegrationState,
  isDisabled,
} from "./state.js";
import type { WebhookTransport } from "./transport.js";
import { webhook } from "./webhook.js";

const { Registered, Updated, Rotated, Retired, Removed } = integrationEvents;

/** An integration as queries return it. It includes no secret, not even a sealed one. */
export interface Integration extends IntegrationSettings {
  readonly id: string;
  readonly registeredAt: number;
  /** Whether the endpoint answered 410. Its events are then kept, but not sent. */
  readonly disabled: boolean;
  /** The time of the next attempt, if any delivery is pending. */
  readonly dueAt?: number | undefined;
}

export interface IntegrationBacklog {
  readonly pending: number;
  /** Whether events were skipped because the backlog was full, and still have to be backfilled from the log. */
  readonly behind: boolean;
  /** How many times retention removed skipped events before they could be backfilled. */
  readonly gaps: number;
}

const lifecycle = createMachine({
  initial: "absent",
  states: {
    absent: { on: { Registered: "registered" } },
    registered: {
      on: {
        Updated: "registered",
        Rotated: "registered",
        Retired: "registered",
        Scheduled: "registered",
        Removed: "absent",
      },
    },
  },
});

const byFingerprint = index((state: IntegrationState) => state.fingerprint, { unique: true });

const register = command.create({
  input: newSettings.extend({ secret: signingSecret }),
  directOnly: true,
  prepare: ({ secret }, { seal }) => seal(secret),
  decide(settings, { key: id, prepared: secret }) {
    // Limit the name's length, because one `queue` entry can name every integration twice. An entry that was
    // too large to commit would block all later events.
    if (id.length > authLimits.integrationNameChars) {
      return refuse(
        "invalid_key",
        `key: ${id.length} characters; the limit is ${authLimits.integrationNameChars}`,
      );
    }
    return accept(Registered({ ...settings, secret })).returning({ id });
  },
});

/** Changes the settings. Giving a URL, even the current one, also enables a disabled integration. */
const update = command({
  input: changedSettings,
  decide(state: IntegrationState, patch, { key, now }) {
    const changes = changesTo(state, patch);
    return accept(...(changes ? [Updated(changes)] : []), ...(patch.url ? enable({ key, state }, now) : []));
  },
});

const rotate = command({
  input: z.strictObject({
    secret: signingSecret,
    overlapSeconds: z.int().min(0).max(authLimits.overlapSeconds).default(86_400),
  }),
  directOnly: true,
  prepare: ({ secret }, { seal }: PrepareContext<IntegrationState>) => seal(secret),
  decide({ previous }: IntegrationState, { overlapSeconds }, { prepared: secret, now }) {
    const overlapEndsAt = secondsAfter(now, overlapSeconds);
    return accept(...retireEvents(previous), Rotated({ secret, overlapEndsAt })).returning({ overlapEndsAt });
  },
});

/** Retires the previous secret when its overlap ends, so that it can be erased. */
const retire = command({
  input: noInput,
  internal: true,
  decide: ({ previous }: IntegrationState) => accept(...retireEvents(previous)),
});

/** Removes the integration, and discards its pending deliveries. */
const remove = command({
  input: noInput,
  decide: (state: IntegrationState, _, { key }) =>
    accept(...retireEvents(state, state.previous), webhookEvents.Cleared({ integration: key }), Removed({})),
});

const get = query({
  input: noInput,
  read(state: IntegrationState, _, { key: id, stateOf }) {
    const rows = stateOf(webhook);
    const backlog = rows && new Backlog(rows, id);
    const { pending = 0, gaps = 0 } = backlog?.summary ?? {};
    return { id, ...describe(state), pending, behind: backlog?.isBehind ?? false, gaps };
  },
});

const list = search({ input: z.strictObject({}), index: everyIntegration, value: () => "", show: describe });

const find = search({
  input: z.strictObject({ fingerprint }),
  index: byFingerprint,
  value: (input) => input.fingerprint,
  show: describe,
});

function noTransport(): never {
  throw new LatchlogError("invalid_test", "only a running host delivers webhooks");
}

/** A service that receives webhooks for a tenant's revocations and permission changes. The key is its name. */
export const integration = defineActor({
  events: integrationEvents,
  group: webhooks,
  per: "key",
  mostKeys: authLimits.integrations,
  lifecycle,
  create: { Registered: (settings, { time }) => ({ ...settings, registeredAt: time }) },
  evolve: {
    Updated: (state: IntegrationState, changes) => ({
      ...state,
      ...changes,
      fingerprint: changed(state.fingerprint, changes.fingerprint),
    }),
    Rotated: (state, { secret, overlapEndsAt }) => ({
      ...state,
      secret,
      previous: { secret: state.secret, overlapEndsAt },
    }),
    Retired: (state, { secret }) =>
      secret.key === state.previous?.secret.key ? { ...state, previous: undefined } : state,
    Scheduled: (state, { dueAt, pausedUntil }) => ({ ...state, dueAt, pausedUntil }),
  },
  timer({ dueAt = Infinity, previous }) {
    // On a tie, `deliver` wins. A batch in flight must stay the timer's command, or its attempts would not be
    // recorded.
    if (previous && previous.overlapEndsAt < dueAt) return { at: previous.overlapEndsAt, command: "retire" };
    return dueAt < Infinity ? { at: dueAt, command: "deliver" } : undefined;
  },
  indexes: { all: everyIntegration, fingerprint: byFingerprint },
  commands: {
    register,
    update,
    rotate,
    retire,
    remove,
    get,
    list,
    find,
    deliver: deliverCommand({ checkAddress: noTransport, post: noTransport, readRange: noTransport }),
  },
});

/**
 * Returns the actor with a host's transport. Actors do no I/O themselves, and the operator decides which
 * addresses the transport may connect to.
 */
export function integrationWithTransport(transport: WebhookTransport): Actor {
  const commands: typeof integration.commands = {
    ...integration.commands,
    register: {
      ...register,
      prepare(settings, context) {
        transport.checkAddress(settings.url);
        return register.prepare?.(settings, context);
      },
    },
    update: { ...update, prepare: ({ url }) => url && transport.checkAddress(url) },
    deliver: deliverCommand(transport),
  };
  return { ...integration, commands };
}

function retireEvents(...holders: (Pick<IntegrationState, "secret"> | undefined)[]): Event[] {
  return holders.flatMap((each) => (each ? Retired({ secret: each.secret }) : []));
}

function describe(state: IntegrationState): Omit<Integration, "id"> {
  const {
    status: _status,
    secret: _secret,
    previous: _previous,
    pausedUntil: _pausedUntil,
    ...visible
  } = state;
  return { ...visible, disabled: isDisabled(state) };
}
