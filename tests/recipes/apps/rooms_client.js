// A "user" is a whole room. Each visit is one more member, whom all the others must hear arrive.
import assert from "node:assert";
import { once } from "node:events";
import WebSocket from "ws";
import { obey, url } from "./clients.js";

await obey(async ({ room }) => {
  const members = [];
  const isOpen = (member) => member.readyState !== WebSocket.CLOSED;
  const closed = () => Promise.all(members.filter(isOpen).map((member) => once(member, "close")));
  const heard = async (member) => JSON.parse((await once(member, "message"))[0]);
  return {
    async visit() {
      assert(members.every(isOpen), "a member was disconnected");
      // Clients differ in how they escape a name.
      const escaped = encodeURIComponent(room);
      const path = members.length % 2 ? escaped.toLowerCase() : escaped;
      members.push(new WebSocket(`${url.replace("http", "ws")}/rooms/${path}`));
      const news = members.map(heard);
      const seen = await news.at(-1);
      if (seen.visits === members.length) await Promise.all(news);
      return seen;
    },
    async leave() {
      for (const member of members) member.close();
      await closed();
    },
    async waitUntilClosed() {
      await closed();
    },
  };
});
