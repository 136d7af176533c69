import { readFileSync } from "node:fs";
import { Command } from "commander";
import { addAudit } from "./audit.js";
import { addBackup } from "./backup.js";
import { addClock } from "./clock.js";
import { addGrants } from "./grants.js";
import { addJwks } from "./jwks.js";
import { addKeys } from "./keys.js";
import { addMasterKey } from "./master-key.js";
import { addNatsConfig } from "./nats-config.js";
import { addPeers } from "./peers.js";
import { addRebuild } from "./rebuild.js";
import { addRecords } from "./records.js";
import { addSend } from "./send.js";
import { addServe } from "./serve.js";
import { addSharding } from "./sharding.js";
import { addSigning } from "./signing.js";
import { addStatus } from "./status.js";
import { addSubjects } from "./subjects.js";
import { addWebhooks } from "./webhooks.js";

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

// These files declare flags. What takes time to load, they import once their command runs.
addServe(program);
addStatus(program);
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
