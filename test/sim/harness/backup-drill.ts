import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { backUp } from "../../../src/tools/backup/backup.js";
import { planRestore, restoreOn } from "../../../src/tools/backup/restore.js";
import type { SeededRandom } from "../../faults/harness/seeded-random.js";
import { SimulatedTestbed } from "./simulated-testbed.js";

/** A backup that is taken during the faults, and restored into an empty NATS after them. */
export class BackupDrill {
  private readonly folder = mkdtempSync(join(tmpdir(), "latchlog-sim-"));
  private readonly path = join(this.folder, "backup");
  /** Each partition's number of commits when the backup began. */
  private lengths: Map<string, number> | undefined;

  constructor(private readonly testbed: SimulatedTestbed) {}

  /** Takes the backup. If a fault makes it fail, this starts it again, as an operator would. */
  async backUp(): Promise<void> {
    const { testbed } = this;
    testbed.scheduler.waitsForFiles = true;
    for (let isDone = false; !isDone && !testbed.isOver; ) {
      const node = await testbed.addNode("backup");
      this.lengths = new Map(Array.from(testbed.history.log, ([name, commits]) => [name, commits.length]));
      isDone = await backUp(node.js, this.path).catch((error) => {
        testbed.count(`backups that failed (${error.code})`);
        if (error.code !== "unavailable") testbed.abort("backup", error.stack);
      });
      testbed.kill(node);
      await testbed.scheduler.sleep(1000);
    }
    testbed.scheduler.waitsForFiles = false;
  }

  /** The restored logs must be the start of the original ones, with every commit from before the backup began. */
  async restore(random: SeededRandom): Promise<void> {
    const { testbed: original } = this;
    const { scheduler, scenario, hostOptions, history } = original;
    const { masterKey } = hostOptions;
    const restored = new SimulatedTestbed(scheduler, random, scenario, { count() {} }, masterKey);
    const heads = new Map();
    const observe = ({ subject, data }) => {
      if (subject.startsWith("latchlog.log.")) heads.set(subject.slice("latchlog.log.".length), data);
    };
    restored.jetstream.observers.add(observe);
    scheduler.waitsForFiles = true;
    await restoreOn(await restored.connectOperator(), await planRestore(this.path, { masterKey }));
    scheduler.waitsForFiles = false;
    restored.jetstream.observers.delete(observe);
    for (const [partition, length] of this.lengths) {
      const { counter = 0, prev } = JSON.parse(heads.get(partition) ?? "{}");
      if (counter < length || prev !== history.log.get(partition)[counter - 1]?.prev)
        original.abort(
          "backup",
          `${partition} had ${length} commits before the backup, and was restored to commit ${counter}`,
        );
    }
    const host = restored.addHost();
    await host.start();
    await original.until("a host serves the restored deployment", () => host.isHealthy());
    history.incidents.push(...restored.history.incidents);
    host.kill();
    original.count("backups restored");
  }

  removeFiles(): void {
    rmSync(this.folder, { recursive: true, force: true });
  }
}
