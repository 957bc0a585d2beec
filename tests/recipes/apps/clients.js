// Lets a test drive real clients. Each is started as: node SCRIPT URL
// A line of JSON on stdin names a user and an action, and a line on stdout gives the outcome.
import { createInterface } from "node:readline";

export const url = process.argv[2];

// arrive(options) gives a new user: an object whose methods are the other actions.
export async function obey(arrive) {
  const users = new Map();
  for await (const line of createInterface({ input: process.stdin })) {
    const { number, action, ...options } = JSON.parse(line);
    let outcome;
    try {
      if (action === "arrive") users.set(number, await arrive(options));
      else outcome = await users.get(number)[action]();
    } catch (error) {
      outcome = { error: String(error) };
    }
    console.log(JSON.stringify(outcome ?? {}));
  }
}
