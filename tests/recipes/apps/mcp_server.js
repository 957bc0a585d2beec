// A stateful server over Streamable HTTP. Its one tool also notifies on the session's GET stream.
import { randomUUID } from "node:crypto";
import { McpServer } from "@modelcontextprotocol/sdk/server/mcp.js";
import { StreamableHTTPServerTransport } from "@modelcontextprotocol/sdk/server/streamableHttp.js";
import { listen, name } from "./server.js";

const sessions = new Map();

async function newSession() {
  const server = new McpServer({ name, version: "1" }, { capabilities: { logging: {} } });
  let visits = 0;
  server.registerTool("visit", {}, async () => {
    const text = JSON.stringify({ server: name, visits: ++visits });
    await server.server.sendLoggingMessage({ level: "info", data: text });
    return { content: [{ type: "text", text }] };
  });
  const transport = new StreamableHTTPServerTransport({
    sessionIdGenerator: randomUUID,
    onsessioninitialized: (id) => sessions.set(id, transport),
    onsessionclosed: (id) => sessions.delete(id),
  });
  await server.connect(transport);
  return transport;
}

listen(async (request, response) => {
  const id = request.headers["mcp-session-id"];
  const transport = id ? sessions.get(id) : await newSession();
  if (transport) await transport.handleRequest(request, response);
  else response.writeHead(404).end("Session not found");
});
