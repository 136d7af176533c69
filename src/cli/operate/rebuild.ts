import type { Command } from "commander";
import { LatchlogError, quote } from "../../engine/base/errors.js";
import type { Rebuilt } from "../../tools/audit/verify/rebuild.js";
import { type ClientFlags, clientCommand, withConnection } from "../shared/connection.js";
import { actorsOption, type DefinitionFlags, loadDefinitions } from "../shared/definitions.js";
import { counted, printValue, table } from "../shared/output.js";
import { ProgressReporter } from "../shared/progress.js";

export function addRebuild(program: Command): void {
  clientCommand(program, "rebuild <projection>")
    .description("replay a projection from the log, and check the stored snapshots against it")
    .addOption(actorsOption())
    .action(run);
}

async function run(name: string, flags: ClientFlags & DefinitionFlags): Promise<void> {
  const { actors, projections } = await loadDefinitions(flags.actors);
  const { builtInProjections } = await import("../../projections/index.js");
  const known = [...projections, ...builtInProjections];
  const projection = known.find((each) => each.name === name);
  if (projection === undefined) {
    const problem = `there is no projection ${quote(name)}; there are ${known.map((each) => each.name).join(", ")}`;
    throw new LatchlogError("unknown_projection", `${problem}, and your own with --actors FILE`);
  }
  const { rebuild } = await import("../../tools/audit/verify/rebuild.js");
  const progress = new ProgressReporter(flags, `rebuilding ${name}`, "commits");
  const rebuilt = await withConnection(flags, (connection) =>
    rebuild(connection, { projection, actors, tenant: flags.tenant }, progress.update.bind(progress)),
  ).finally(() => progress.end());
  await printValue(flags, rebuilt, describe(rebuilt));
  if (rebuilt.agrees) return;
  if (rebuilt.partitions.some(({ snapshot }) => snapshot.verdict === "disagrees")) {
    const cause = "the usual cause is an `evolve` that has changed, or is not pure";
    const remedy = "raise the actor's `version`, and its old snapshots are no longer used";
    throw new LatchlogError("snapshot_disagrees", `a snapshot disagrees with the log; ${cause}: ${remedy}`);
  }
  const remedy = "each `seed` must have the effect that the state's events would have had";
  throw new LatchlogError("projection_disagrees", `${name} depends on where it starts; ${remedy}`);
}

function describe({ projection, commits, events, elapsedMs, partitions, model }: Rebuilt): string[] {
  const size = `${counted(events, "event")} in ${counted(commits, "commit")}`;
  const compared = partitions.filter(({ snapshot }) => snapshot.rows !== undefined);
  const agreeing = compared.filter(({ snapshot }) => snapshot.verdict === "agrees");
  return [
    `Rebuilt ${projection} from ${size}, in ${(elapsedMs / 1000).toFixed(1)} s.`,
    "",
    ...table(partitions, {
      partition: ({ partition }) => partition,
      from: ({ base }) => (base === undefined ? "the start" : `the base at ${base}`),
      commits: (partition) => partition.commits,
      snapshot: ({ snapshot }) => snapshot.verdict,
      "at commit": ({ snapshot }) => snapshot.counter,
      rows: ({ snapshot }) => snapshot.rows,
    }),
    "",
    ...partitions.flatMap(({ partition, snapshot }) =>
      snapshot.remarks.map((each) => `${partition}: ${each}`),
    ),
    compared.length === 0
      ? "There is no snapshot to compare with the log."
      : `Snapshots that agree with the log: ${agreeing.length} of ${compared.length}.`,
    ...(compared.length === 0
      ? []
      : [
          `Built from the snapshots instead, ${projection} is ${model.verdict}${model.why ? `: ${model.why}` : ""}.`,
        ]),
  ];
}
