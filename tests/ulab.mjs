// Runs ./script.py on MicroPython with ulab, with a copy of the working folder as its files.
import fs from "node:fs";
import { pathToFileURL } from "node:url";

const build = process.argv[2];
const { loadMicroPython } = await import(pathToFileURL(`${build}/micropython.mjs`));
const python = await loadMicroPython({ url: `${build}/micropython-ulab.wasm` });
for (const name of fs.readdirSync(".", { recursive: true }).sort()) {
  if (fs.statSync(name).isDirectory()) python.FS.mkdir(`/${name}`);
  else python.FS.writeFile(`/${name}`, fs.readFileSync(name));
}
try {
  python.runPython(fs.readFileSync("script.py", "utf8"));
} catch (error) {
  console.error(error.message);
  process.exit(1);
}
