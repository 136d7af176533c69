// A preload for the negative control. It disables deduplication, so the host treats every command as new.
import { DedupTable } from "../../../dist/engine/host/partition/dedup-table.js";

DedupTable.prototype.find = () => undefined;
