import { ignore } from "../engine/base/errors.js";
import type { Logger } from "../engine/host/context.js";
import type { Warning } from "../tools/doctor/checks.js";

const checkEveryMs = 5 * 60_000;

/**
 * Logs the warnings of `latchlog doctor` now, and any new ones every five minutes. Resolves to a function that stops
 * this.
 */
export async function logWarnings(
  diagnose: () => Promise<Warning[]>,
  logger: Logger,
): Promise<() => Promise<void>> {
  let logged = new Set<string>();
  let isStopped = false;
  const keyOf = ({ check, about }: Warning): string => `${check} ${about}`;

  async function logNew(): Promise<void> {
    // The checks fail only if NATS does not answer, which the host reports itself.
    const warnings = await diagnose().catch(ignore);
    if (warnings === undefined || isStopped) return;
    for (const warning of warnings) {
      if (!logged.has(keyOf(warning))) logger.warn({ check: warning.check }, warning.message);
    }
    logged = new Set(warnings.map(keyOf));
  }

  await logNew();
  const timer = setInterval(logNew, checkEveryMs).unref();
  return async () => {
    isStopped = true;
    clearInterval(timer);
  };
}
