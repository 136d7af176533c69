import { readFile } from "node:fs/promises";
import { z } from "zod";
import { hasCode, LatchlogError } from "../../engine/base/errors.js";
import { type Route, route } from "../http/route.js";

/** The compiled browser code. The path goes through `dist`, so that it also works when this file runs from source. */
const folder = new URL("../../../dist/server/console/browser/", import.meta.url);

/** The folders that hold scripts. Each has its own route, so a request never supplies a folder name. */
const scriptFolders = ["", "pages/", "widgets/"];

const contentSecurityPolicy = [
  "default-src 'none'",
  "script-src 'self'",
  "style-src 'self'",
  "img-src 'self'",
  "connect-src 'self'",
  "base-uri 'none'",
  "form-action 'none'",
  "frame-ancestors 'none'",
  // Require Trusted Types but allow no policy, so that the browser refuses to turn any string into markup or code.
  "require-trusted-types-for 'script'",
  "trusted-types 'none'",
];

const headers = {
  "Content-Security-Policy": contentSecurityPolicy.join("; "),
  "Cross-Origin-Opener-Policy": "same-origin",
  "Cross-Origin-Resource-Policy": "same-origin",
  "Referrer-Policy": "no-referrer",
};

/**
 * Serves the console's page, scripts and styles. These routes are public, because the files hold no data and a
 * browser cannot add a bearer token when it loads them.
 */
export function assetRoutes(): Route[] {
  return [
    asset("/console", "text/html", () => "index.html"),
    asset("/console/", "text/html", () => "index.html"),
    asset("/console/icon.svg", "image/svg+xml", () => "icon.svg"),
    ...scriptFolders.map((subfolder) =>
      asset(`/console/scripts/${subfolder}:name`, "text/javascript", fileIn(subfolder, /^[a-z-]+\.js$/)),
    ),
    asset("/console/styles/:name", "text/css", fileIn("styles/", /^[a-z-]+\.css$/)),
  ];
}

/** Maps the name in a URL to a path within the console's folder, or to undefined if it must not be served. */
type FileOf = (name: string) => string | undefined;

/** `pattern` must not match a slash or `..`, so that a request cannot leave the subfolder. */
function fileIn(subfolder: string, pattern: RegExp): FileOf {
  return (name) => (pattern.test(name) ? subfolder + name : undefined);
}

function asset(path: string, type: string, fileOf: FileOf): Route {
  return route({
    method: "GET",
    path,
    summary: "A file of the console",
    access: "public",
    params: z.object({ name: z.string().default("") }),
    // Accept any query, because chat and mail programs add parameters to links.
    query: z.record(z.string(), z.string()),
    returns: `${type}; charset=utf-8`,
    async handle({ params, setHeader }) {
      for (const [name, value] of Object.entries(headers)) setHeader(name, value);
      const file = fileOf(params.name);
      if (file === undefined) throw noSuchFile();
      return readFile(new URL(file, folder), "utf8").catch((error: unknown) => {
        throw hasCode(error, "ENOENT") || hasCode(error, "ENAMETOOLONG") ? noSuchFile() : error;
      });
    },
  });
}

function noSuchFile(): LatchlogError {
  return new LatchlogError("not_found", "the console has no such file");
}
