// Writes docs/reference/states.md from the engine's state machines: `npm run reference`.
import { writeFileSync } from "node:fs";
import { fileURLToPath } from "node:url";
import type { AnyStateMachine } from "xstate";
import { followerMachine } from "../src/engine/follower/follower-machine.js";
import { ownershipMachine } from "../src/engine/host/cluster/ownership-machine.js";
import { stateDiagram, table } from "./markdown.js";

export const statesPath = fileURLToPath(new URL("../docs/reference/states.md", import.meta.url));

function describe({ root }: AnyStateMachine): string {
  const states = Object.values(root.states);
  const transitions = states.flatMap((state) =>
    [...state.transitions.values()]
      .flat()
      .flatMap(({ eventType, target = [] }) =>
        target.map(({ key }) => ({ from: state.key, to: key, event: eventType })),
      ),
  );
  const meanings = states.map(({ key, description = "" }) => [`\`${key}\``, description]);
  return `${table(["State", "Meaning"], meanings)}\n\n${stateDiagram(String(root.config.initial), transitions)}`;
}

export const statesPage = `# States

The engine runs two state machines. \`npm run reference\` generates this page from their definitions. Each arrow is
labelled with the events that cause the transition.

## Ownership of a partition

Each host runs this machine once for every partition. [\`latchlog status\`](cli.md#status) shows the state in its \`STATE\`
column. [Architecture](../explanation/architecture.md#ownership) explains how the owner is chosen.

${describe(ownershipMachine)}

## A follower

Each [follower](../guides/build/projections.md#freshness) runs this machine. Its \`status\` shows the state as \`phase\`.

${describe(followerMachine)}
`;

if (process.argv[1] === fileURLToPath(import.meta.url)) writeFileSync(statesPath, statesPage);
