// A preload for the negative control: the host recognises no command that it has had before.
import { RememberedIds } from "../../../dist/engine/host/partition/dedup-table.js";

RememberedIds.prototype.find = () => undefined;
