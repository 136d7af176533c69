import type { Command } from "commander";
import { LatchlogError } from "../../engine/base/errors.js";
import type { AuditPage } from "../../tools/audit/read/page.js";
import { toolLimits } from "../../tools/limits.js";
import { clientCommand, withConnection } from "../shared/connection.js";
import { wholeNumber } from "../shared/flags.js";
import { counted, note, printList } from "../shared/output.js";
import { ProgressReporter } from "../shared/progress.js";
import { formatTime } from "../shared/time.js";
import { addFilterFlags, connectionOf, type FilterFlags, filterOf } from "./filter.js";
import { spellingHint } from "./spelling-hint.js";

interface QueryFlags extends FilterFlags {
  readonly limit?: number;
  readonly offset?: number;
  readonly after?: string;
  readonly wait: boolean;
}

export function addAuditQuery(audit: Command): void {
  addFilterFlags(clientCommand(audit, "query"))
    .description("find entries in a host's index, newest first")
    .option("--limit <n>", "entries to a page (default: 100)", wholeNumber(1, toolLimits.auditPageItems))
    .option("--offset <n>", "entries to pass over", wholeNumber(0, toolLimits.auditOffset))
    .option("--after <next>", "go on from where an earlier page ended")
    .option("--no-wait", "answer at once, however far behind the index is")
    .action(query);
}

async function query(flags: QueryFlags): Promise<void> {
  const { items, ...state } = await fetchPage(flags);
  const { next, behind, completeBefore, trimmed, problems } = state;
  await printList(
    flags,
    items,
    {
      time: ({ time }) => formatTime(time),
      action: ({ action }) => action,
      outcome: ({ errorCode }) => errorCode ?? "ok",
      caller: ({ caller }) => caller,
      tenant: ({ tenant }) => tenant,
      key: ({ key }) => key,
      subject: ({ subject }) => subject,
    },
    `No entry matches.${items.length === 0 ? await spellingHint(flags.action) : ""}`,
  );
  const lag = behind === null ? "may be" : `is ${counted(behind, "commit")}`;
  const remarks = [
    behind === 0
      ? "The index is up to date."
      : `The index ${lag} behind, and complete only before ${formatTime(completeBefore)}.`,
    ...Object.entries(trimmed).map(
      ([group, time]) => `The entries of "${group}" up to ${formatTime(time)} are trimmed.`,
    ),
    ...(next === undefined ? [] : [`There is more: add --after ${next}`]),
  ];
  note(flags, remarks.join(" "), state);
  const [first] = problems;
  if (first) throw new LatchlogError(first.code, problems.map(({ message }) => message).join("\n"));
}

/** Fetches a page. Unless `--no-wait` is given, it repeats the query until the index has caught up with the log. */
async function fetchPage(flags: QueryFlags): Promise<AuditPage> {
  const { limit, offset, after, wait } = flags;
  const { checkPageQuery } = await import("../../tools/audit/read/page.js");
  const { requestPage } = await import("../../tools/audit/read/audit-client.js");
  const pageQuery = checkPageQuery({ ...filterOf(flags), limit, offset, after, waitMs: wait ? 1000 : 0 });
  const progress = new ProgressReporter(flags, "indexing", "commits");
  return withConnection(connectionOf(flags), async (connection) => {
    let [startedAt, maxBehind] = [Number.POSITIVE_INFINITY, 0];
    for (;;) {
      const page = await requestPage(connection, pageQuery);
      const { behind, completeBefore, problems } = page;
      // Stop once the index covers the time when the wait began, so that a growing log cannot prolong it for ever.
      if (!wait || !behind || problems.length > 0 || completeBefore > startedAt) return page;
      [startedAt, maxBehind] = [Math.min(startedAt, connection.now()), Math.max(maxBehind, behind)];
      progress.update(maxBehind - behind, maxBehind);
    }
  }).finally(() => progress.end());
}
