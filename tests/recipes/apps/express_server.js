import express from "express";
import session from "express-session";
import { listen, name } from "./server.js";

const app = express();
app.use(session({
  secret: "the same on every server",
  resave: false,
  saveUninitialized: false,
  rolling: true,
  cookie: { maxAge: 30 * 60_000 },
}));

app.get("/", (request, response) => {
  const visits = (request.session.visits ?? 0) + 1;
  const answer = () => response.json({ server: name, visits, id: request.sessionID });
  const keep = () => {
    request.session.visits = visits;
    answer();
  };
  if (request.query.do === "login") {
    request.session.regenerate(keep);
  } else if (request.query.do === "logout") {
    response.clearCookie("connect.sid");
    request.session.destroy(answer);
  } else {
    keep();
  }
});

listen(app);
