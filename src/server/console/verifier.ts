// The entry point of the child process that verifies the log for the console. `Verification` starts and stops
// it.

import { hasCode, ignore, LatchlogError, messageOf } from "../../engine/base/errors.js";
import { JetStream } from "../../engine/nats/jetstream.js";
import { hostCaller, SubjectNames } from "../../engine/nats/subject-names.js";
import { Connection } from "../../engine/protocol/connection.js";
import { isLogIntegrityError } from "../../tools/audit/read/log-range.js";
import { lowerPriority } from "../../tools/audit/reader-process.js";
import { verifyLog } from "../../tools/audit/verify/verify.js";
import type { FromVerifier, VerifierSettings } from "./verification.js";
import type { Verdict } from "./views.js";

const progressMs = 200;

process.on("disconnect", () => process.exit());
process.once("message", async (settings: VerifierSettings) =>
  sendToHost(await verify(settings).catch(verdictOfError)),
);

async function verify({ nats, namespace, publicKey }: VerifierSettings): Promise<Verdict> {
  const connection = await Connection.open(
    await JetStream.connect(nats, new SubjectNames(namespace)),
    hostCaller,
  );
  lowerPriority();
  let reportedAt = 0;
  const reports = await verifyLog(connection, { publicKey }, (done, total) => {
    if (performance.now() - reportedAt < progressMs) return;
    reportedAt = performance.now();
    sendToHost({ state: "running", done, total });
  });
  const all = reports.flatMap(({ fault }) => fault ?? []);
  // If retention trims commits before they are read, the log is not damaged, but it is not verified either.
  const faults = all.filter(({ code }) => code !== "log_trimmed");
  if (faults.length > 0) return { state: "damaged", faults };
  if (all[0]) return { state: "unfinished", problem: all[0] };
  const sum = (field: "commits" | "entries"): number =>
    reports.reduce((total, each) => total + each[field], 0);
  return { state: "sound", commits: sum("commits"), entries: sum("entries"), partitions: reports.length };
}

function verdictOfError(error: unknown): Verdict {
  const problem = {
    code: error instanceof LatchlogError ? error.code : "internal",
    message: messageOf(error),
  };
  const isDamage = isLogIntegrityError(error) || hasCode(error, "wrong_public_key");
  return isDamage ? { state: "damaged", faults: [problem] } : { state: "unfinished", problem };
}

function sendToHost(message: FromVerifier): void {
  process.send?.(message, ignore);
}
