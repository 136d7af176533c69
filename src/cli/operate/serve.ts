import { type Command, InvalidArgumentError, Option } from "commander";
import { limits } from "../../engine/base/limits.js";
import { addLoginFlags } from "../shared/connection.js";
import { actorsOption } from "../shared/definitions.js";
import { listed, pairs, wholeNumber } from "../shared/flags.js";
import { interruption } from "../shared/interrupt.js";
import { dataDirOption, streamBytesOption } from "../shared/target.js";
import { secondsIn } from "../shared/time.js";
import { monitorUrlsOption } from "./doctor.js";
import { defaultHttpPort, type ServeFlags } from "./serve-flags.js";

const port = wholeNumber(0, 65_535);

export function addServe(program: Command): void {
  const command = program
    .command("serve")
    .description("run a host, with a NATS server of its own unless --nats names one")
    .addOption(dataDirOption("the data folder", "--data, --data-dir <dir>"))
    .addOption(
      new Option("--nats-port <n>", "the port of its own NATS (default: the last one, else a free one)")
        .argParser(port)
        .conflicts("nats"),
    )
    .option("--http-port <n>", `the HTTP port (default: ${defaultHttpPort}, else a free one)`, port)
    .option("--http-address <address>", "where HTTP listens (default: 127.0.0.1)")
    .option("--audit-index <dir>", "keep the audit index here (default: <data>/audit; with --nats, none)")
    .option("--no-audit-index", "keep none")
    .addOption(actorsOption())
    .option("--namespace <name>", "the prefix of subjects and streams (default: latchlog)")
    .option("--region <name>", "the region whose partitions this host prefers")
    .option("--no-standby", "save memory, and load a partition only when this host is to own it")
    .option(
      "--webhook-allow <ranges>",
      "private addresses that webhooks may go to, such as 10.0.0.0/8",
      listed,
    )
    .addOption(
      new Option("--log-level <level>", "the least that is logged")
        .choices(["debug", "info", "warn", "error", "silent"])
        .default("info"),
    )
    .optionsGroup("The deployment (what is left out stays as it is):")
    .option(
      "--expect-deployment <name>",
      "join only this deployment, and never found one (default: LATCHLOG_EXPECT_DEPLOYMENT)",
    )
    .option(
      "--regions <a,b>",
      "give each of these regions its own partitions, fixed at the first start (default: apac,enam,weur share one for each group)",
      listed,
    )
    .option("--home-region <name>", "where unsharded groups live, fixed likewise (default: enam)")
    .option(
      "--partitions-per-region <n>",
      "fixed likewise (default: 1)",
      wholeNumber(1, limits.partitionsPerRegion),
    )
    .option(
      "--replicas <n>",
      "copies of every stream (default: 3 on a cluster, else 1)",
      wholeNumber(1, limits.replicas),
    )
    .option("--region-tag <region=tag>", "place a region's streams by NATS tag; repeatable", pairs(String))
    .option("--retention <group=30d|forever>", "how long a group's log is kept; repeatable", pairs(retention))
    .option(
      "--queue-bytes <n>",
      "the most that a command queue holds; it can be raised later",
      wholeNumber(limits.messageBytes, Number.MAX_SAFE_INTEGER),
    )
    .addOption(streamBytesOption())
    .optionsGroup("An existing NATS:")
    .option("--nats <urls>", "join it, with LATCHLOG_MASTER_KEY (32 bytes, base64) from the environment")
    .addOption(monitorUrlsOption());
  addLoginFlags(command).action(async (flags: ServeFlags) => {
    // Handle signals before the import, so that a signal during the import also stops the process cleanly.
    const interrupted = interruption();
    const { runServer } = await import("./run-server.js");
    await runServer(flags, interrupted);
  });
}

function retention(text: string): number | null {
  if (text.toLowerCase() === "forever") return null;
  const seconds = secondsIn(text);
  if (seconds) return seconds;
  throw new InvalidArgumentError('Expected a time such as 12h or 30d, or "forever".');
}
