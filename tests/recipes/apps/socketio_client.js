// The options are the client's own. A user does not reconnect, which would hide a lost session.
import { io } from "socket.io-client";
import { obey, url } from "./clients.js";

await obey(async (options) => {
  const socket = io(url, { forceNew: true, reconnection: false, timeout: 600_000, ...options });
  const engine = socket.io.engine;
  const next = (emitter, event) => new Promise((resolve) => emitter.once(event, resolve));
  const failure = Promise.race([
    next(socket, "connect_error"), next(socket, "disconnect"), next(engine, "upgradeError"),
  ]);
  const unlessLost = (promise) => Promise.race([promise, failure.then((why) => {
    throw new Error(why);
  })]);

  const upgrades = options.transports.length > 1;
  await unlessLost(Promise.all([next(socket, "connect"), upgrades && next(engine, "upgrade")]));
  return {
    visit: () => unlessLost(socket.emitWithAck("visit")),
    leave: () => void socket.disconnect(),
  };
});
