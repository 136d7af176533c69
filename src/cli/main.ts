#!/usr/bin/env node
import { exitWhenWritten, stopOnClosedPipe } from "./failure.js";
import { run } from "./run.js";

stopOnClosedPipe();
await run(process.argv.slice(2));
await exitWhenWritten();
