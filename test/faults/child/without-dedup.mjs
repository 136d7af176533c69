// A preload for the negative control: the host recognises no command that it has had before.
import { DedupTable } from "../../../dist/engine/host/partition/dedup-table.js";

DedupTable.prototype.find = () => undefined;
