// What the servers share. Each is started as: node SCRIPT NAME PORT
import { createServer } from "node:http";

export const [name, port] = process.argv.slice(2);

export function listen(handler) {
  const server = createServer(handler);
  server.keepAliveTimeout = 600_000; // so that ringlb is the one to close an idle connection
  return server.listen(Number(port), "127.0.0.1");
}
