import { join } from "node:path";
import { ignore } from "../../engine/base/errors.js";
import { defaultDataDir, resolveSettings } from "../../engine/client/options.js";
import { askHosts } from "../../engine/client/status.js";
import { JetStream } from "../../engine/nats/jetstream.js";
import { SubjectNames } from "../../engine/nats/subject-names.js";
import type { Warning } from "../../tools/doctor/checks.js";
import { diagnose } from "../../tools/doctor/diagnose.js";
import { parseMonitorUrls } from "../../tools/doctor/monitoring-port.js";
import { serverNameFor } from "../../tools/embedded/nats.js";
import { type ClientFlags, connectOptionsOf } from "../shared/connection.js";

export interface DoctorFlags extends ClientFlags {
  readonly monitorUrls?: string[];
}

/** Checks NATS, and adds what the running hosts report about their own clocks and writes. */
export async function runDoctor(flags: DoctorFlags): Promise<Warning[]> {
  const monitorUrls = parseMonitorUrls(flags.monitorUrls);
  const { nats, namespace, caller } = resolveSettings(connectOptionsOf(flags));
  const { dataDir = defaultDataDir } = flags;
  // There is no embedded server to recognise if the folder does not exist.
  const embeddedName = await serverNameFor(join(dataDir, "nats")).catch(ignore);
  const js = await JetStream.connect(nats, new SubjectNames(namespace), caller);
  try {
    const embeddedIn = js.nats.info?.server_name === embeddedName ? dataDir : undefined;
    const warnings = await diagnose(js, { monitorUrls, embeddedIn });
    for (const { id, problems } of await askHosts({ js, caller })) {
      if (problems.host)
        warnings.push({ check: "health", about: id, message: `host ${id}: ${problems.host}` });
    }
    return warnings;
  } finally {
    await js.nats.close();
  }
}
