// Compiles WGSL with Google's Tint, on Dawn's null device.
//
// It reads one file name per line of standard input, and prints a line for each: the seconds, a tab, and Tint's errors
// and warnings. The argument is the folder in which npm installed the package `webgpu`.

import { readFileSync } from "node:fs";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { pathToFileURL } from "node:url";

const { create } = await import(pathToFileURL(join(process.argv[2], "node_modules/webgpu/index.js")));
// Keep this object in a global, because Dawn destroys its devices when it is garbage-collected.
globalThis.gpu = create(["backend=null"]);
const device = await (await globalThis.gpu.requestAdapter()).requestDevice();

for await (const name of createInterface({ input: process.stdin })) {
  const start = performance.now();
  device.pushErrorScope("validation");
  const module = device.createShaderModule({ code: readFileSync(name, "utf8") });
  device.createComputePipeline({ layout: "auto", compute: { module } });
  const { messages } = await module.getCompilationInfo();
  const error = await device.popErrorScope();
  const faults = messages.map(({ lineNum, message }) => `line ${lineNum}: ${message}`);
  const text = faults.length > 0 ? faults.join("; ") : (error?.message ?? "");
  console.log(`${((performance.now() - start) / 1000).toFixed(3)}\t${text.replaceAll("\n", " ")}`);
}
process.exit(0);
