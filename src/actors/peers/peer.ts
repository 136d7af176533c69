import { createMachine } from "xstate";
import { z } from "zod";
import { sha256Hex } from "../../engine/base/schemas.js";
import { defineActor } from "../../engine/model/actor.js";
import { command } from "../../engine/model/command.js";
import { accept } from "../../engine/model/decision.js";
import { index } from "../../engine/model/rows.js";
import { peerEvents } from "../../events/peers/peer.js";
import { signingLimits } from "../../signing/limits.js";
import { label, labels, noInput } from "../shared/fields.js";
import { access } from "../shared/groups.js";
import { changed, changesTo } from "../shared/patch.js";

const { Put, Updated, Removed } = peerEvents;

export interface PeerSettings {
  /** Fingerprints are compared exactly, with no normalisation. */
  readonly fingerprints: readonly string[];
  /** The SHA-256 of a bearer token. */
  readonly tokenHash?: string;
  readonly scopes: readonly string[];
  readonly resources: Readonly<Record<string, readonly string[]>>;
  readonly displayName?: string;
  readonly enabled: boolean;
}

export interface PeerState extends PeerSettings {
  readonly status: "known";
}

const lifecycle = createMachine({
  initial: "absent",
  states: {
    absent: { on: { Put: "known" } },
    known: { on: { Put: "known", Updated: "known", Removed: "absent" } },
  },
});

const fingerprints = z
  .array(label.regex(/^[A-Za-z0-9-]+:[!-~]+$/, 'expected a fingerprint, such as "ed25519:…" or "SHA256:…"'))
  .max(signingLimits.listItems);

const resources = z
  .custom<PeerSettings["resources"]>()
  // Refuse this name explicitly, because zod would silently drop it.
  .refine((byName) => !Object.hasOwn(Object(byName), "__proto__"), 'a resource cannot be named "__proto__"')
  .pipe(z.record(label, labels.readonly()))
  .refine(
    (byName) => Object.keys(byName).length <= signingLimits.listItems,
    `expected up to ${signingLimits.listItems} names`,
  );

export const peerSettings = z.strictObject({
  fingerprints: fingerprints.default([]),
  tokenHash: sha256Hex.optional(),
  scopes: labels.default([]),
  resources: resources.default({}),
  displayName: label.optional(),
  enabled: z.boolean().default(true),
});

const put = command.upsert({
  input: peerSettings,
  decide(peer: PeerState | undefined, settings) {
    const whole = { tokenHash: null, displayName: null, ...settings };
    return peer && !changesTo(peer, whole) ? accept() : accept(Put(settings));
  },
});

const update = command({
  input: z.strictObject({
    fingerprints: fingerprints.optional(),
    tokenHash: sha256Hex.nullish(),
    scopes: labels.optional(),
    resources: resources.optional(),
    displayName: label.nullish(),
    enabled: z.boolean().optional(),
  }),
  decide(peer: PeerState, patch) {
    const changes = changesTo(peer, patch);
    return changes ? accept(Updated(changes)) : accept();
  },
});

const remove = command({ input: noInput, decide: (_: PeerState) => accept(Removed({})) });

/** A machine that is identified by a public key's fingerprint or by a bearer token. */
export const peer = defineActor({
  events: peerEvents,
  group: access,
  per: "key",
  lifecycle,
  create: { Put: (settings) => settings },
  evolve: {
    Put: (_: PeerState, settings) => settings,
    Updated: (peer, changes) => ({
      ...peer,
      ...changes,
      tokenHash: changed(peer.tokenHash, changes.tokenHash),
      displayName: changed(peer.displayName, changes.displayName),
    }),
  },
  indexes: {
    fingerprint: index((peer: PeerState) => peer.fingerprints, { unique: true }),
    token: index((peer: PeerState) => peer.tokenHash, { unique: true }),
  },
  commands: { put, update, remove },
});
