const fastify = require('fastify');
const { guard } = require('./penstock');

const app = fastify();

// Before authentication, so that guessing passwords is limited too.
app.addHook('onRequest', async (request, reply) => {
  const decision = await guard(request.raw, reply.raw);
  reply.headers(decision.headers);
  if (!decision.allowed) return reply.code(decision.status).send(decision.body);
});

app.addHook('onRequest', async (request, reply) => {
  if (request.headers.authorization !== 'Bearer demo') {
    return reply.code(401).send('Who are you?\n');
  }
});

app.get('/', async () => 'Hello\n');

app.listen({ port: Number(process.env.PORT || 8080), host: '127.0.0.1' });
