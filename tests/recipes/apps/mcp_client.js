// A visit calls the tool, and waits for its notification on the stream that the session keeps open.
import assert from "node:assert";
import { EventEmitter, once } from "node:events";
import { Client } from "@modelcontextprotocol/sdk/client/index.js";
import { StreamableHTTPClientTransport } from "@modelcontextprotocol/sdk/client/streamableHttp.js";
import { LoggingMessageNotificationSchema } from "@modelcontextprotocol/sdk/types.js";
import { obey, url } from "./clients.js";

await obey(async () => {
  const events = new EventEmitter();
  const transport = new StreamableHTTPClientTransport(new URL("/mcp", url), {
    async fetch(target, options) {
      const response = await fetch(target, options);
      if (options.method === "GET") events.emit("stream", response.status);
      return response;
    },
  });
  const client = new Client({ name: "user", version: "1" });
  client.setNotificationHandler(LoggingMessageNotificationSchema, ({ params }) => {
    events.emit("notice", params.data);
  });

  const [[status]] = await Promise.all([once(events, "stream"), client.connect(transport)]);
  assert.equal(status, 200);
  return {
    async visit() {
      const [[notice], result] = await Promise.all([
        once(events, "notice"), client.callTool({ name: "visit" }),
      ]);
      assert.equal(result.content[0].text, notice);
      return JSON.parse(notice);
    },
    async leave() {
      await transport.terminateSession();
      await client.close();
    },
  };
});
