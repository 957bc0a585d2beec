// WebSockets at /rooms/NAME. Everyone in a room is told when somebody joins it.
import { WebSocketServer } from "ws";
import { listen, name } from "./server.js";

const rooms = new Map();

new WebSocketServer({ server: listen() }).on("connection", (socket, request) => {
  const room = decodeURIComponent(request.url.split(/[/?]/)[2]);
  const members = rooms.get(room) ?? new Set();
  rooms.set(room, members.add(socket));
  socket.on("close", () => members.delete(socket));
  for (const member of members) member.send(JSON.stringify({ server: name, visits: members.size }));
});
