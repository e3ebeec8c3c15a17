// Drives rate-limiter-flexible as load.c drives the others, and prints the same line of JSON.
// usage: node flexible.js PORT CONNECTIONS DEPTH MILLISECONDS ADDRESSES auto|plain
'use strict';
const Redis = require('ioredis');
const { RateLimiterRedis } = require('rate-limiter-flexible');

const [port, connections, depth, duration, addresses] = process.argv.slice(2, 7).map(Number);
const WARM_UP_MS = 300;

function address(number) {
  return [1e6, 1e4, 100, 1].map((unit) => 100 + (Math.floor(number / unit) % 100)).join('.');
}

async function drive(limiters, keys, milliseconds) {
  const latencies = [];
  const began = performance.now();
  async function caller(limiter) {
    for (let now = performance.now(); now < began + milliseconds;) {
      const asked = now;
      await limiter.consume(keys[Math.floor(Math.random() * keys.length)]);
      now = performance.now();
      latencies.push((now - asked) * 1000);
    }
  }
  await Promise.all(limiters.flatMap((limiter) => Array.from({ length: depth }, () => caller(limiter))));
  const seconds = (performance.now() - began) / 1000;
  return { seconds, latencies: Float64Array.from(latencies).sort() };
}

async function main() {
  const clients = Array.from({ length: connections }, () => new Redis({
    host: '127.0.0.1', port, enableAutoPipelining: process.argv[7] === 'auto',
  }));
  await Promise.all(clients.map((client) => client.ping()));
  const limiters = clients.map(
    (storeClient) => new RateLimiterRedis({ storeClient, points: 1e9, duration: 3600 }));
  const keys = Array.from({ length: addresses }, (_, number) => address(number));
  const warmUp = await drive(limiters, keys, Math.min(WARM_UP_MS, duration));
  const before = process.cpuUsage();
  const { seconds, latencies } = await drive(limiters, keys, duration);
  const cpu = process.cpuUsage(before);
  const percentile = (share) => latencies[Math.floor(share * (latencies.length - 1))];
  console.log(JSON.stringify({
    count: latencies.length, warm_up: warmUp.latencies.length, refused: 0, degraded: 0, seconds,
    cpu_seconds: (cpu.user + cpu.system) / 1e6, p50_us: percentile(0.5), p99_us: percentile(0.99),
    p999_us: percentile(0.999), longest_us: percentile(1),
  }));
  clients.forEach((client) => client.disconnect());
}

main();
