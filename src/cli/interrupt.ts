/**
 * From now on, SIGINT and SIGTERM ask the command to stop instead of ending the process. A second one
 * changes nothing: under npm, one Ctrl-C arrives twice.
 */
export function interruption(): AbortSignal {
  const controller = new AbortController();
  for (const name of ["SIGINT", "SIGTERM"]) process.on(name, () => controller.abort());
  return controller.signal;
}
