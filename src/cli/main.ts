#!/usr/bin/env node
import { exitWhenWritten, stopOnClosedPipe } from "./shared/failure.js";
import { run } from "./run.js";

stopOnClosedPipe();
await run(process.argv.slice(2));
await exitWhenWritten();
