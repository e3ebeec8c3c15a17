// Asks a Penstock node about a request of Node's http module.
const { setTimeout: sleep } = require('node:timers/promises');
const Redis = require('ioredis');

const TIMEOUT_MS = 250;
const UNANSWERED_MAX = 10000;

const node = new Redis({
  path: process.env.PENSTOCK_SOCKET || '/run/penstock/penstock.sock',
  enableOfflineQueue: false, // while the node is down, fail at once
  maxRetriesPerRequest: 0, // never charge a request twice
  retryStrategy: () => 200,
});
let lastError;
node.on('ready', () => { lastError = undefined; });
node.on('error', ({ message }) => {
  if (message !== lastError) console.error(`penstock: ${message}`);
  lastError = message;
});

// Resolves to null on any failure. The count keeps a frozen node from filling this process.
let unanswered = 0;
function call(...words) {
  if (unanswered >= UNANSWERED_MAX && words[0] !== 'RELEASE') return Promise.resolve(null);
  unanswered += 1;
  return node.call(...words).catch(() => null).finally(() => { unanswered -= 1; });
}

function withDeadline(answer) {
  return new Promise((resolve) => {
    const timer = setTimeout(resolve, TIMEOUT_MS, null);
    answer.then(resolve).then(() => clearTimeout(timer));
  });
}

function valuesOf({ socket, headers, method, url }) {
  const values = {
    ip: socket.remoteAddress, xff: headers['x-forwarded-for'], method, path: url,
    host: headers.host, ua: headers['user-agent'], referer: headers.referer,
  };
  return Object.entries(values).filter(([, value]) => value !== undefined).flat();
}

// Resolves to { allowed, status, headers, body }, and allows if the node does not answer.
// Reporting and releasing follow by themselves when the response ends.
async function guard(request, response) {
  // A TCP peer that has hung up has no address, and its X-Forwarded-For would be believed.
  const { remoteAddress, server } = request.socket;
  if (!remoteAddress && typeof server.address() !== 'string') {
    return { allowed: false, status: 400, headers: {}, body: '' };
  }
  const values = valuesOf(request);
  const answer = call('CHECK', ...values);
  // A late answer may hold a slot too, so this waits for the answer and not for the deadline.
  response.once('close', async () => {
    const [verdict, , , , , , , , slot] = (await answer) ?? [];
    if (slot) call('RELEASE', slot);
    if (verdict === 'allow') call('REPORT', ...values, 'status', response.statusCode);
  });

  const reply = await withDeadline(answer);
  if (!reply) return { allowed: true, headers: {} };
  const [verdict, status, waitMs, , , , , , , , pairs, body] = reply;
  const headers = {};
  for (let i = 0; i < pairs.length; i += 2) headers[pairs[i]] = pairs[i + 1];
  if (verdict === 'allow' && waitMs > 0) await sleep(waitMs);
  return { allowed: verdict === 'allow', status, headers, body };
}

module.exports = { guard };
