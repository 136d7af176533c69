import { defineReaction, subject } from "latchlog";

export const countFreezes = defineReaction({
  name: "countFreezes",
  actor: subject,
  on: {
    async Frozen(_data, { send }) {
      await send({ actor: "version", command: "next", tenant: "freezes" });
    },
  },
});
