// A preload for the negative control: the host recognises no command that it has had before.
import { RememberedIds } from "../../../dist/host/remembered-ids.js";

RememberedIds.prototype.find = () => undefined;
