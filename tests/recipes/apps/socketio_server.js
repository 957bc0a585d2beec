import { Server } from "socket.io";
import { listen, name } from "./server.js";

const patient = { pingTimeout: 600_000, upgradeTimeout: 600_000, connectTimeout: 600_000 };
const io = new Server(listen(), { cookie: true, ...patient });

io.on("connection", (socket) => {
  let visits = 0;
  socket.on("visit", (reply) => {
    reply({ server: name, visits: ++visits, transport: socket.conn.transport.name });
  });
});
