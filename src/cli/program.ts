import { readFileSync } from "node:fs";
import { Command } from "commander";
import { addAudit } from "./audit/audit.js";
import { addGrants } from "./auth/grants.js";
import { addJwks } from "./auth/jwks.js";
import { addKeys } from "./auth/keys.js";
import { addPeers } from "./auth/peers.js";
import { addRecords } from "./auth/records.js";
import { addSigning } from "./auth/signing.js";
import { addSubjects } from "./auth/subjects.js";
import { addWebhooks } from "./auth/webhooks.js";
import { addBackup } from "./operate/backup.js";
import { addClock } from "./operate/clock.js";
import { addDoctor } from "./operate/doctor.js";
import { addMasterKey } from "./operate/master-key.js";
import { addNatsConfig } from "./operate/nats-config.js";
import { addRebuild } from "./operate/rebuild.js";
import { addSend } from "./operate/send.js";
import { addServe } from "./operate/serve.js";
import { addSharding } from "./operate/sharding.js";
import { addStatus } from "./operate/status.js";

const { version } = JSON.parse(readFileSync(new URL("../../package.json", import.meta.url), "utf8"));

export const program = new Command("latchlog")
  .description("Event-sourced actors on NATS JetStream, for the state behind authentication")
  .version(version)
  .option("--json", "print JSON, and lists as JSON Lines")
  .configureHelp({ showGlobalOptions: true })
  .configureOutput({ outputError: () => {} })
  .exitOverride()
  .hook("preAction", (root, command) => {
    command.setOptionValue("json", root.opts().json === true);
  });

// These modules only declare commands and flags. Each imports its slow dependencies when its command runs.
addServe(program);
addStatus(program);
addDoctor(program);
addClock(program);
addSend(program);
addGrants(program);
addSharding(program);
addAudit(program);
addRebuild(program);
addKeys(program);
addJwks(program);
addSigning(program);
addMasterKey(program);
addSubjects(program);
addPeers(program);
addWebhooks(program);
addRecords(program);
addBackup(program);
addNatsConfig(program);
