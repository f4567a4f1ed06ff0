// Reads [flag, default, context] triples as JSON, and prints what the stock provider makes of each.
import { readFileSync } from "node:fs";
import { OFREPProvider } from "@openfeature/ofrep-provider";
import { OpenFeature } from "@openfeature/server-sdk";

const [baseUrl, token] = process.argv.slice(2);
await OpenFeature.setProviderAndWait(new OFREPProvider({ baseUrl, headers: [["Authorization", `Bearer ${token}`]] }));
const client = OpenFeature.getClient();
const methods = { boolean: "getBooleanDetails", string: "getStringDetails", number: "getNumberDetails", object: "getObjectDetails" };
const results = [];
for (const [flag, fallback, context] of JSON.parse(readFileSync(0))) {
  const { value, variant, reason, errorCode } = await client[methods[typeof fallback]](flag, fallback, context);
  results.push([value, variant ?? null, reason, errorCode ?? null]);
}
console.log(JSON.stringify(results));
await OpenFeature.close();
