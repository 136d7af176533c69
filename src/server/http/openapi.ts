import { z } from "zod";
import { failureSchema } from "./failure.js";
import { type Access, bytes, documentedSchemaOf, type Route } from "./route.js";

type Schema = z.core.JSONSchema.JSONSchema;

/** Generates an OpenAPI 3.1 document from the same schemas that validate the requests and responses. */
export function describeRoutes(routes: readonly Route[], version: string): object {
  const paths: Record<string, Record<string, object>> = {};
  for (const route of routes) {
    const path = route.path.replaceAll(/:(\w+)/g, "{$1}");
    paths[path] = { ...paths[path], [route.method.toLowerCase()]: operationOf(route) };
  }
  return {
    openapi: "3.1.0",
    info: { title: "Latchlog", version },
    paths,
    components: {
      schemas: { Failure: schemaOf(failureSchema, "output") },
      securitySchemes: {
        adminToken: { type: "http", scheme: "bearer", description: "`LATCHLOG_ADMIN_TOKEN`" },
        bearer: { type: "http", scheme: "bearer", description: "The token that the operation names" },
      },
    },
  };
}

function operationOf(route: Route): object {
  const { summary, access, params, query, headers = {}, responseHeaders, body, returns } = route;
  const failure = { "application/json": { schema: { $ref: "#/components/schemas/Failure" } } };
  return {
    summary,
    ...securityOf(access),
    parameters: [
      ...parametersOf(params, "path"),
      ...parametersOf(query, "query"),
      ...Object.entries(headersOf(headers)).map(([name, header]) => ({ name, in: "header", ...header })),
    ],
    ...(body && {
      requestBody: {
        required: true,
        content: contentOf(body === bytes ? "application/octet-stream" : body, "input"),
      },
    }),
    responses: {
      200: {
        description: "Done",
        ...(responseHeaders && { headers: headersOf(responseHeaders) }),
        content: contentOf(returns, "output"),
      },
      default: { description: "Refused, or failed", content: failure },
    },
  };
}

function headersOf(descriptions: Readonly<Record<string, string>>): Record<string, object> {
  return Object.fromEntries(
    Object.entries(descriptions).map(([name, description]) => [
      name,
      { description, schema: { type: "string" } },
    ]),
  );
}

function securityOf(access: Access): object {
  if (access === "public") return { security: [] };
  if (access === "admin") return { security: [{ adminToken: [] }] };
  return { security: [{ bearer: [] }], description: `The bearer token is ${access.bearer}.` };
}

function parametersOf(object: z.ZodType | undefined, location: "path" | "query"): object[] {
  const { properties = {}, required = [] } = object ? schemaOf(object, "input") : {};
  return Object.entries(properties).map(([name, schema]) => ({
    name,
    in: location,
    required: required.includes(name),
    schema,
  }));
}

function contentOf(content: z.ZodType | string, io: "input" | "output"): object {
  if (typeof content === "string") return { [content]: {} };
  return { "application/json": { schema: schemaOf(documentedSchemaOf(content), io) } };
}

function schemaOf(schema: z.ZodType, io: "input" | "output"): Schema {
  const { $schema: _, ...rest } = z.toJSONSchema(schema, { io, unrepresentable: "any" });
  return rest;
}
