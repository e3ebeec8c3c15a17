const express = require('express');
const { guard } = require('./penstock');

const app = express();

// Before authentication, so that guessing passwords is limited too.
app.use(async (request, response, next) => {
  const decision = await guard(request, response);
  response.set(decision.headers);
  if (decision.allowed) next();
  else response.status(decision.status).end(decision.body);
});

app.use((request, response, next) => {
  if (request.headers.authorization === 'Bearer demo') next();
  else response.status(401).type('text').send('Who are you?\n');
});

app.get('/', (request, response) => response.type('text').send('Hello\n'));

app.listen(Number(process.env.PORT || 8080), '127.0.0.1');
