import { expect } from "vitest";
import { jwtVerify } from "jose";
import { connect, jwksIndex, keyManager } from "latchlog";

const latch = await connect();
const signer = latch.actor(keyManager);
await signer.ensure({ algorithm: "ES256" }); // Creates the first key, if there is none yet.
const { jwt } = await signer.sign({ claims: { iss: "https://id.example", sub: "ada" }, ttlSeconds: 600 });

const published = await latch.follow(jwksIndex);
const verify = () => jwtVerify(jwt, (header) => published.keyFor(header), { issuer: "https://id.example" });
expect((await verify()).payload.sub).toBe("ada");

await signer.rotate({}, { until: "everywhere" });
expect(published.jwks().keys.length).toBe(2);
expect((await verify()).payload.sub).toBe("ada");

await signer.rotate({ emergency: true }, { until: "everywhere" });
expect(await verify().catch((error) => error.code)).toBe("unknown_key");
await latch.close();

import { accept, command, defineActor, defineEvents, defineGroup, defineReaction, sealed } from "latchlog";
import type { PrepareContext, Sealed } from "latchlog";
import { startTestServer } from "latchlog/testing";
import { createMachine } from "xstate";
import { z } from "zod";

const events = defineEvents("totpSeed", {
  Kept: z.object({ seed: sealed }),
  Dropped: z.object({ seed: sealed }),
});
type Kept = { status: "kept"; seed: Sealed };

const totpSeed = defineActor({
  events,
  group: defineGroup({ name: "seeds", placement: "hashed" }),
  per: "key",
  lifecycle: createMachine({
    initial: "absent",
    states: { absent: { on: { Kept: "kept" } }, kept: { on: { Dropped: "absent" } } },
  }),
  create: { Kept: (kept) => kept },
  commands: {
    keep: command.create({
      input: z.strictObject({ seed: z.string().max(256) }),
      directOnly: true, // The queued lane would store the input.
      prepare: ({ seed }, { seal }) => seal(seed),
      decide: (_, { prepared }) => accept(events.Kept({ seed: prepared })),
    }),
    reveal: command({
      input: z.strictObject({}),
      secretResult: true, // The log would store the result.
      prepare: async (_, { state, unseal }: PrepareContext<Kept>) =>
        state && (await unseal(state.seed)).toString(),
      decide: (_: Kept, __, { prepared }) => accept().returning({ seed: prepared }),
    }),
    drop: command({
      input: z.strictObject({}),
      decide: ({ seed }: Kept) => accept(events.Dropped({ seed })),
    }),
  },
});

const shred = defineReaction({
  name: "shred",
  actor: totpSeed,
  on: { Dropped: ({ seed }, { erase }) => erase(seed) },
});

const server = await startTestServer({ actors: [totpSeed], reactions: [shred] });
const ada = (await server.connect()).actor(totpSeed, "ada");
await ada.keep({ seed: "JBSWY3DP" });
expect(await ada.reveal()).toMatchObject({ seed: "JBSWY3DP" });
await server.stop();
