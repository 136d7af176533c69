import { readFileSync, writeFileSync } from "node:fs";

const results = /(?<=<!-- results -->)[\s\S]*(?=<!-- end of results -->)/;

/** Checks the markers now, so that a bad page fails before a long run. Returns a function that replaces the results. */
export function openPage(path: string): (tables: string) => void {
  if (!results.test(readFileSync(path, "utf8"))) {
    throw new Error(`${path} needs <!-- results --> and <!-- end of results --> around the tables' place.`);
  }
  return (tables) => {
    const command = ["npm run bench --", ...process.argv.slice(2)].join(" ");
    const text = `\n\n\`${command}\`\n\n${tables.replaceAll(/^## /gm, "### ")}\n\n`;
    writeFileSync(
      path,
      readFileSync(path, "utf8").replace(results, () => text),
    );
  };
}
