#!/usr/bin/env node
import { run } from "./run.js";
import { exitWhenWritten, stopOnClosedPipe } from "./shared/failure.js";

stopOnClosedPipe();
await run(process.argv.slice(2));
await exitWhenWritten();
